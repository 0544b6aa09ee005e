"""The users of several experiments, once each."""

from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.sharing import CannotShare


class PooledUsers(NamedTuple):
    frame: DataFrame  # id, key
    size: int


def pooled_users(job: Job, listed: DataFrame) -> PooledUsers:
    """From a long table with `id` and `key`. Users of two experiments may by chance have one key."""
    users = listed.groupBy("key").agg(F.min("id").alias("id"), (F.min("id") != F.max("id")).alias("clash"))
    users, found = job.scratch.materialize_counting(users, size=F.count("*"), clashes=F.count_if("clash"))
    if found["clashes"]:
        raise CannotShare
    return PooledUsers(users.select("id", "key"), found["size"])
