"""Chooses the engine for a command, and opens a session on it."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib.util import find_spec
from threading import Lock
from typing import Any, Literal, NamedTuple

from pyspark.sql import DataFrame, SparkSession

from netmotif_spark.common.errors import InputError, SetupError
from netmotif_spark.engine.classic.jars import find_java, spark_defaults
from netmotif_spark.engine.launch import Launch
from netmotif_spark.engine.lookup import engine_of, is_connected
from netmotif_spark.engine.progress import say
from netmotif_spark.engine.remote import connected

ENGINE_VARIABLE = "NETMOTIF_ENGINE"
CONNECT_MODE = "SPARK_CONNECT_MODE_ENABLED"
SAIL_PACKAGES = ("pysail", "deltalake", "grpc")
_SWITCHING = Lock()
_modes_before: list[str | None] = []  # For each session that is open, in any thread


class Choice(NamedTuple):
    engine: Literal["spark", "connect", "sail"]
    remote: str | None = None  # The server, unless the session is the caller's
    for_want_of_java: bool = False


@contextmanager
def open_session(
    launch: Launch | None = None, small_job: bool = False, frames: Sequence[Any] = ()
) -> Iterator[SparkSession]:
    """Work in an `own_session` of it. If any of the caller's `frames` is Spark's, it is that one's.

    With `small_job`, a Java that is started is tuned for a quick start.
    """
    given = next((frame.sparkSession for frame in frames if isinstance(frame, DataFrame)), None)
    with nullcontext(given) if given else _opened(launch or Launch(), small_job) as spark, columns_for(spark):
        engine_of(spark).check()
        yield spark


def choose(launch: Launch) -> Choice:
    """Options come before the environment, and an engine that is named before a session that is found."""
    remote = launch.remote or (launch.master if (launch.master or "").startswith("sc:") else None)
    if launch.engine == "sail" and (remote or launch.master):
        raise InputError("Sail runs in this process, so --engine sail goes with no --remote and no --master.")
    if remote:
        return Choice("connect", remote)
    is_for_spark = bool(launch.master) or "PYSPARK_GATEWAY_PORT" in os.environ  # Or under spark-submit
    engine = launch.engine or _engine_in_the_environment(is_for_spark)
    if engine == "sail":
        return Choice("sail")
    if _callers_connect_session():
        return Choice("connect")
    if launch.master or _has_a_classic_session():
        return Choice("spark")
    if remote := os.environ.get("SPARK_REMOTE") or spark_defaults().get("spark.remote"):
        return Choice("connect", remote)
    if engine is None and has_sail() and _lacks_java():
        return Choice("sail", for_want_of_java=True)
    return Choice("spark")


def _opened(launch: Launch, small_job: bool) -> AbstractContextManager[Any]:
    choice = choose(launch)
    if choice.for_want_of_java:
        say("Running on Sail, since there is no Java 17 or later for Spark.")
    if choice.engine == "sail":
        return _sail(launch.verbose)
    if choice.engine == "connect":
        return connected(choice.remote) if choice.remote else nullcontext(_callers_connect_session())
    return nullcontext(_classic(launch, small_job))


def _engine_in_the_environment(is_for_spark: bool) -> str | None:
    engine = os.environ.get(ENGINE_VARIABLE, "").strip().lower() or None
    if engine not in (None, "spark", "sail"):
        raise InputError(f"{ENGINE_VARIABLE} is {engine!r}. Set it to spark or sail.")
    return "spark" if is_for_spark else engine


def has_sail() -> bool:
    """Whether the `sail` extra is installed."""
    return all(map(find_spec, SAIL_PACKAGES))


def _sail(verbose: bool) -> AbstractContextManager[SparkSession]:
    if not has_sail():
        raise SetupError("Sail is not installed. Run: pip install 'netmotif-spark[sail]'")
    from netmotif_spark.engine.sail.server import sail_session

    return sail_session(verbose)


def _classic(launch: Launch, small_job: bool) -> SparkSession:
    if not find_spec("py4j"):
        raise SetupError("This PySpark can only connect to a server. Give --remote, or set SPARK_REMOTE.")
    from netmotif_spark.engine.classic.session import get_session

    with _connect_mode(False):
        return get_session(launch.master, launch.verbose, small_job)


def _lacks_java() -> bool:
    try:
        find_java()
    except SetupError:
        return True
    return not find_spec("py4j")


def _callers_connect_session() -> SparkSession | None:
    if (module := sys.modules.get("pyspark.sql.connect.session")) is None:
        return None
    spark = module.SparkSession.getActiveSession() or module.SparkSession._default_session
    return None if spark is None or spark.is_stopped else spark


def _has_a_classic_session() -> bool:
    module = sys.modules.get("pyspark.core.context")
    return module is not None and module.SparkContext._active_spark_context is not None


def columns_for(spark: SparkSession) -> AbstractContextManager[None]:
    """PySpark builds columns for a classic session or for a connected one, as one variable says."""
    return _connect_mode(is_connected(spark))


@contextmanager
def _connect_mode(is_on: bool) -> Iterator[None]:
    """Threads may leave in any order, and the last to leave puts back what the first found."""
    with _SWITCHING:
        _modes_before.append(os.environ.get(CONNECT_MODE))
        _set_mode("1" if is_on else None)
    try:
        yield
    finally:
        with _SWITCHING:
            _set_mode(_modes_before.pop())


def _set_mode(value: str | None) -> None:
    if value is None:
        os.environ.pop(CONNECT_MODE, None)
    else:
        os.environ[CONNECT_MODE] = value
