"""Checks the set-up, and says how to mend each part."""

import re
from collections.abc import Callable, Iterator
from importlib.metadata import requires
from importlib.util import find_spec

from packaging.requirements import Requirement

from netmotif_spark.common.errors import SetupError, describe
from netmotif_spark.runtime import jars

# By the module that must be importable. Of Delta only the jar is used.
PACKAGES = {"pyspark": "pyspark", "delta-spark": "pyspark", "graphframes-py": "graphframes"}


def diagnose(fetch: bool, master: str | None) -> Iterator[tuple[bool, str, str]]:
    """(healthy, what was checked, what was found or what to do)"""
    checks: dict[str, Callable[[], str]] = {"Java": lambda: "{1} at {0}".format(*jars.find_java())}
    checks |= {name: lambda name=name: _package(name) for name in PACKAGES}  # type: ignore[misc]
    checks["jars"] = lambda: _jars(fetch)
    healthy = True
    for name, check in (checks | {"Spark": lambda: _spark(master)}).items():
        if name == "Spark" and not healthy:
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


def _spark(master: str | None) -> str:
    from netmotif_spark.runtime.session import get_session

    spark = get_session(master, small_job=True)
    if jars.spark_line(spark.version) != jars.spark_line(jars.installed("pyspark")):
        raise SetupError(f"Spark {spark.version} runs pyspark {jars.installed('pyspark')}. Unset SPARK_HOME.")
    return f"{spark.version} starts on {spark.sparkContext.master}, with Delta and GraphFrames"
