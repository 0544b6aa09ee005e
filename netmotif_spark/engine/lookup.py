"""Which engine a session is of."""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from pyspark.sql import SparkSession

from netmotif_spark.engine.interface import Engine

if TYPE_CHECKING:
    from netmotif_spark.engine.connect import Server

_SERVERS: "WeakKeyDictionary[SparkSession, Server]" = WeakKeyDictionary()


def is_connected(spark: SparkSession) -> bool:
    """Whether it is a session of Spark Connect, as Sail's is."""
    return any(kind.__module__.startswith("pyspark.sql.connect") for kind in type(spark).__mro__)


def engine_of(spark: SparkSession) -> Engine:
    """Each engine is imported only once it is met, since it needs packages that the others do not."""
    if not is_connected(spark):
        from netmotif_spark.engine.classic.adapter import ClassicSpark

        return ClassicSpark(spark)
    from netmotif_spark.engine.connect import SparkConnect
    from netmotif_spark.engine.sail.adapter import Sail

    server = server_of(spark)
    return Sail(spark, server) if server.is_sail else SparkConnect(spark, server)


def server_of(spark: SparkSession) -> "Server":
    """Gives the server of a connected session."""
    from netmotif_spark.engine.connect import Server

    return _SERVERS.get(spark) or _SERVERS.setdefault(spark, Server.behind(spark))
