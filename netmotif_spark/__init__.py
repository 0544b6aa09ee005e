"""A/B tests on networks. The names here are the whole public API; the modules below are internal."""

from netmotif_spark.api.checking import check
from netmotif_spark.api.entry import analyze
from netmotif_spark.api.planning import Plan, plan
from netmotif_spark.api.result import Result
from netmotif_spark.common.errors import InputError, SetupError
from netmotif_spark.version import __version__

__all__ = ["InputError", "Plan", "Result", "SetupError", "__version__", "analyze", "check", "plan"]
