"""Text columns that should hold few values: how often each is spelled, and the levels that they make."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inputs.files.names import TRUTH
from netmotif_spark.inputs.files.table import Table

Spellings = dict[str, int]  # How often each text stands in a column
SPELLINGS_PER_LEVEL = 10  # No more are read.


@dataclass(frozen=True)
class Levels:
    labels: tuple[str, ...]
    code: Column  # The index into `labels`, or null.
    merged: tuple[str, ...]  # Spellings that joined a more common one.


def category_cell(table: Table, name: str, is_segment: bool) -> Column:
    """A segment keeps NA and None, which may be North America and the name of a plan."""
    text = table.identifier(name, ("NA", "None") * is_segment)
    return F.when(F.lower(text).isin("true", "false"), F.lower(text)).otherwise(text)


def find_levels(found: Spellings, cell: str, most: int, where: str) -> Levels:
    """Spellings that differ only in letter case, Unicode form or a closing full stop are one level."""
    spellings: dict[str, list[str]] = {}
    for text, _ in sorted(found.items(), key=lambda row: (-row[1], row[0])):
        spellings.setdefault(unicodedata.normalize("NFKC", text).casefold().rstrip("."), []).append(text)
    if len(spellings) > most or len(found) >= SPELLINGS_PER_LEVEL * most:
        raise InputError(
            f"{where} has more than {most} different values ({examples(found)}), "
            "which is the limit. Group them into a few levels."
        )
    groups = [spellings[level] for level in sorted(spellings, key=_order)]
    matches = (F.when(F.col(cell).isin(group), index) for index, group in enumerate(groups))
    code = F.coalesce(*matches, F.lit(None).cast("int"))
    return Levels(
        tuple(group[0] for group in groups), code, tuple(text for group in groups for text in group[1:])
    )


def _order(level: str) -> tuple[float, str]:
    """The same however the levels are spelled: 0 and 1, or false and true."""
    spelled = TRUTH.get(level, level).replace(",", ".")
    return float(spelled) if re.fullmatch(r"-?\d+(\.\d+)?", spelled) else float("inf"), level


def count_spellings(rows: DataFrame, limits: Mapping[str, int]) -> dict[str, Spellings]:
    """Counts the spellings in some columns, in one pass over them all.

    A column with more than its limit gets just so many.
    """
    if not limits:
        return {}
    cells = F.array(*(F.col(name).cast("string") for name in limits))
    listed = rows.select(F.posexplode(cells).alias("place", "text")).where(F.col("text").isNotNull())
    in_all = sum(limits.values())
    counted = listed.groupBy("place", "text").count().limit(in_all).collect()
    if len(counted) == in_all and len(limits) > 1:  # One column may have crowded out the others.
        return {name: count_spellings(rows, {name: limit})[name] for name, limit in limits.items()}
    return {
        name: dict([(text, count) for place, text, count in counted if place == at][:limit])
        for at, (name, limit) in enumerate(limits.items())
    }
