"""Checks the set-up, and says how to mend each part."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import requires
from importlib.util import find_spec

from packaging.requirements import Requirement

from netmotif_spark.common.errors import SetupError, describe
from netmotif_spark.engine.classic import jars
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.sessions import choose, open_session

# By the module that must be importable. Of Delta only the jar is used.
PACKAGES = {"pyspark": "pyspark", "delta-spark": "pyspark", "graphframes-py": "graphframes"}


def starts_java(launch: Launch) -> bool:
    """Whether a run would be on classic Spark."""
    return choose(launch).engine == "spark"


def diagnose(fetch: bool, launch: Launch) -> Iterator[tuple[bool, str, str]]:
    """(healthy, what was checked, what was found or what to do)"""
    checks: dict[str, Callable[[], str]] = {}
    if starts_java(launch):
        checks["Java"] = lambda: "{1} at {0}".format(*jars.find_java())
        checks |= {name: partial(_package, name) for name in PACKAGES}
        checks["jars"] = lambda: _jars(fetch)
    last = "Sail" if choose(launch).engine == "sail" else "Spark"
    healthy = True
    for name, check in (checks | {last: lambda: _session(launch)}).items():
        if name == last and not healthy:
            return
        try:
            yield True, name, check()
        except Exception as error:
            healthy = False
            yield False, name, describe(error)


def _package(name: str) -> str:
    wanted = next(r for r in map(Requirement, requires("netmotif-spark") or []) if r.name == name)
    if find_spec(PACKAGES[name]) is None:
        raise SetupError(f"not installed. Run: pip install '{wanted}'")
    found = jars.installed(name)
    if not wanted.specifier.contains(re.split(r"[^\d.]", found)[0].rstrip(".")):  # Platforms add a suffix.
        raise SetupError(f"{found} is not supported. Run: pip install '{wanted}'")
    return found


def _jars(fetch: bool) -> str:
    found = jars.ensure_jars() if fetch else jars.cached_jars()
    if not found:
        raise SetupError("not fetched yet. Run `netmotif doctor --fetch`; after that no network is needed.")
    if not jars.are_sound(found):
        raise SetupError("damaged. Run `netmotif doctor --fetch` to fetch them again.")
    return f"{len(found)} in {jars.jar_folder()}"


def _session(launch: Launch) -> str:
    with open_session(launch, small_job=True) as spark:
        return engine_of(spark).described()
