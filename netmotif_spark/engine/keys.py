"""64-bit keys for ids, checked to be distinct."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError

SALTS = 8


def key_of(text: Column, salt: int) -> Column:
    """A 64-bit hash of an id. Another salt resolves a collision."""
    return F.xxhash64(F.lit(salt), text)


def uniform_by_hash(*columns: Column | str) -> Column:
    """A draw on [0, 1) that depends on these values alone."""
    return F.pmod(F.xxhash64(*columns), F.lit(2**40)) / 2**40


def clean_salt(frame: DataFrame, column: str) -> int:
    """The first salt under which no two values of this column share a key."""
    value = F.col(column)
    for salt in range(SALTS):
        second = F.xxhash64(F.lit("second"), value)
        # An independent second hash tells values apart without moving their text.
        spread = frame.groupBy(key_of(value, salt)).agg((F.min(second) != F.max(second)).alias("clash"))
        if spread.where("clash").isEmpty():
            return salt
    raise InputError(f"Different ids share a 64-bit key under {SALTS} salts. Renumber the ids.")


def all_keys_differ(frame: DataFrame, column: str) -> bool:
    """Tells whether a column's keys are distinct under the first salt.

    If so, no value is repeated either, which is the usual case and spares work.
    """
    copies = frame.groupBy(key_of(F.col(column), 0)).count()
    return copies.agg(F.max("count")).collect()[0][0] == 1


def fingerprint(*columns: Column | str, where: Column | None = None) -> Column:
    """An aggregate that depends on the rows' content and not on their order."""
    row = F.xxhash64(*columns) if where is None else F.when(where, F.xxhash64(*columns))
    halves = F.shiftright(row, 32), F.shiftright(F.shiftleft(row, 32), 32)  # Signed, so sums stay small.
    again = F.when(row.isNotNull(), F.xxhash64(row))
    return F.concat_ws("-", F.count(row), *(F.sum(half) for half in halves), F.bit_xor(again))


def with_rank(frame: DataFrame, order: list[str], within: list[str]) -> DataFrame:
    """Adds `rank`, from 0. The first of `order` is a key; slices of its range keep any one task small."""
    sliced = frame.withColumn("slice", F.shiftright(order[0], 56))
    group = [*within, "slice"]
    so_far = F.sum("count").over(Window.partitionBy(F.lit(0), *within).orderBy("slice"))
    offsets = sliced.groupBy(*group).count().select(*group, (so_far - F.col("count")).alias("before"))
    placed = sliced.withColumn("place", F.row_number().over(Window.partitionBy(*group).orderBy(*order)))
    return placed.join(offsets, group, "inner").select(
        *frame.columns, (F.col("before") + F.col("place") - 1).alias("rank")
    )
