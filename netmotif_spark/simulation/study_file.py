"""A study file: scenarios to simulate, and analyses to run on each."""

from collections.abc import Iterator
from typing import Any

from pydantic import Field

from netmotif_spark.errors import InputError
from netmotif_spark.inputs.names import metric_columns
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.spec.fields import Name, Section
from netmotif_spark.spec.loading import validated
from netmotif_spark.spec.method import Method

DEFAULT_ANALYSIS = {"metrics": ["y"], "covariates": ["x"], "neighbor_attributes": ["x"], "tree": False}


class StudyFile(Section):
    units: int = Field(default=10_000, ge=100)
    degree: int = 10
    rewiring: float = 0.5
    runs: int = Field(default=100, ge=2, le=100_000)
    seed: int = Field(default=0, ge=0)
    scenarios: dict[Name, Scenario] = Field(
        default_factory=lambda: {"base": Scenario.model_validate({})}, min_length=1
    )
    defaults: dict[str, Any] = Field(default_factory=dict)
    analyses: dict[Name, dict[str, Any]] = Field(default={"default": {}}, min_length=1)

    def methods(self) -> Iterator[tuple[str, Method]]:
        for name, keys in self.analyses.items():
            method = validated(Method, DEFAULT_ANALYSIS | self.defaults | keys, f"The analysis {name!r}")
            numbers = {*metric_columns(method), *method.covariates}
            if numbers - {"y", "x", "sessions"} or {*method.neighbor_attributes, *method.segments} - {"x"}:
                raise InputError(
                    f"The analysis {name!r} names a column that is not simulated. "
                    "Use y, sessions and the attribute x."
                )
            yield name, method
