"""Checks the set-up, and says how to mend each part."""

from collections.abc import Callable, Iterator
from importlib.metadata import PackageNotFoundError, requires, version
from zipfile import is_zipfile

from packaging.requirements import Requirement

from netmotif_spark.errors import SetupError, describe
from netmotif_spark.runtime import jars

PACKAGES = ("pyspark", "delta-spark", "graphframes-py")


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
    try:
        found = version(name)
    except PackageNotFoundError:
        raise SetupError(f"not installed. Run: pip install '{wanted}'") from None
    if found not in wanted.specifier:
        raise SetupError(f"{found} is not supported. Run: pip install '{wanted}'")
    return found


def _jars(fetch: bool) -> str:
    found = jars.ensure_jars() if fetch else jars.cached_jars()
    if not found:
        raise SetupError("not fetched yet. Run `netmotif doctor --fetch`; after that no network is needed.")
    names = " ".join(jar.name for jar in found if is_zipfile(jar))
    wanted = ["{1}-{2}.jar".format(*coordinate.split(":")) for coordinate in jars.coordinates()]
    if not all(is_zipfile(jar) for jar in found) or not all(name in names for name in wanted):
        raise SetupError(f"damaged. Delete {jars.jar_folder()} and run `netmotif doctor --fetch`.")
    return f"{len(found)} in {jars.jar_folder()}"


def _spark(master: str | None) -> str:
    from netmotif_spark.runtime.session import get_session

    spark = get_session(master, small_job=True)
    if spark.version != version("pyspark"):
        raise SetupError(
            f"Spark {spark.version} runs pyspark {version('pyspark')}. Unset SPARK_HOME, or match them."
        )
    return f"{spark.version} starts on {spark.sparkContext.master}, with Delta and GraphFrames"
