"""The users of several experiments, once each."""

from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.job import Job
from netmotif_spark.engine.keys import all_keys_differ
from netmotif_spark.engine.sharing import CannotShare


class PooledUsers(NamedTuple):
    frame: DataFrame  # id, key
    size: int


def pooled_users(job: Job, listed: DataFrame) -> PooledUsers:
    """From a long table with `id` and `key`. Users of two experiments may by chance have one key."""
    users = listed.select("id", "key").distinct()
    users, found = job.scratch.materialize_counting(users, size=F.count("*"))
    if not all_keys_differ(users, "id"):
        raise CannotShare
    return PooledUsers(users, found["size"])
