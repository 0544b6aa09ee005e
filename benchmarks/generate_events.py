"""Generates event tables, and a ramp's log of arms, beside a graph that `generate` has written.

Usage: python -m benchmarks.generate_events FOLDER GRAPH NAME ROWS
"""

import sys

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from benchmarks.cases import DAYS, RAMP, START
from benchmarks.generate import SIZES, uniform
from netmotif_spark.engine.classic.session import get_session


def on_day(days: Column) -> Column:
    return F.timestamp_seconds(F.unix_timestamp(F.lit(START).cast("timestamp")) + F.floor(days * 86400))


def events(spark: SparkSession, name: str, users: int, rows: int) -> DataFrame:
    """Half are from before the start. The busiest 1% of users have a tenth of them, and a third are with
    someone new; the others are with one of five partners.
    """

    def draw(purpose: str) -> Column:
        return uniform(f"{name} {purpose}", "id")

    user = F.floor(draw("user") ** 2 * users)
    partner = F.when(draw("new") < 1 / 3, F.floor(draw("stranger") * users)).otherwise(
        (user + 1 + F.floor(draw("friend") * 5)) % users
    )
    return spark.range(rows, numPartitions=8).select(
        user.alias("user_id"),
        partner.alias("other_id"),
        on_day((2 * draw("time") - 1) * DAYS).alias("ts"),
        F.round(-20 * F.log(1 - draw("amount")), 2).alias("amount"),
        F.floor(1 + draw("items") * 5).alias("items"),
        F.floor(draw("shop") * 50).alias("shop"),
    )


def ramp_log(spark: SparkSession, users: int) -> DataFrame:
    """A sticky hash, with a row per user and phase."""
    starts = F.array(*(F.struct(F.lit(day).alias("day"), F.lit(p).alias("p")) for day, p in RAMP.items()))
    rows = spark.range(users).select("id", F.inline(starts))
    z = (uniform("z", "id") < F.col("p")).cast("int")
    x = (uniform("x", "id") < 0.5).cast("int")
    return rows.select("id", z.alias("z"), x.alias("x"), on_day(F.col("day")).alias("assigned_at"))


def generate(folder: str, graph: str, name: str, rows: str) -> None:
    spark = get_session()
    users = SIZES[graph][0]
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    spark.conf.set("spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS")
    table = ramp_log(spark, users) if name == "arms" else events(spark, name, users, int(rows))
    table.write.mode("overwrite").parquet(f"{folder}/{name}.parquet")


if __name__ == "__main__":
    generate(*sys.argv[1:])
