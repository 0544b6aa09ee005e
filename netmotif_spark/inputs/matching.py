"""Matches an event table's ids with the units'. It tells ids of another form from those of other users."""

import re
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.inputs.files.accents import folded_ids, normalised
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.units import Population
from netmotif_spark.runtime.joins import id_width, lookup

SAMPLED_IDS = 1000


@dataclass(frozen=True)
class IdColumn:
    """A column of a table that names users."""

    table: Table
    name: str
    population: Population

    @property
    def is_integer(self) -> bool:
        """Numbers match several times faster than text."""
        return self.table.is_integer(self.name)

    @property
    def cell(self) -> Column:
        return self.table.raw(self.name).cast("long") if self.is_integer else self.table.identifier(self.name)

    def matched(self, rows: DataFrame, cell: str, key: str, unreached: str | None = None) -> DataFrame:
        """With the unit's `key`, and if it is asked for, whether the id is that of a user out of reach."""
        population = self.population
        count = population.layout.units
        users = population.frame.select("id", "key", F.lit(False).alias("unreached"))
        if unreached and population.unreached:
            users = users.union(population.unreached.ids.select("id", F.lit(None), F.lit(True)))
            count += population.unreached.count
        width = 8.0
        if self.is_integer:  # The unit 007 is not the number 7.
            number = F.col("id").try_cast("long")
            users = users.where(number.cast("string") == F.col("id")).withColumn("id", number)
        else:
            rows = rows if population.plain_ids else normalised(rows, [cell])
            if population.ignores_case or self.table.ignores_case(self.name):
                rows = rows.withColumn(cell, F.lower(cell))
                users = folded_ids(users)
            width = id_width(users, count)
        users = users.toDF(cell, key, unreached) if unreached else users.drop("unreached").toDF(cell, key)
        return rows.join(lookup(users, count, width), cell, "left")


def some_ids(frame: DataFrame) -> list[str]:
    """The same ones whatever the order of the rows."""
    ids = frame.select(F.col("id").cast("string").alias("id")).dropna().distinct()
    return [row.id for row in ids.orderBy(F.xxhash64("id")).limit(SAMPLED_IDS).collect()]


def _form(text: str) -> str:
    """Its letters' case and its punctuation, and any zeros that pad it."""
    if re.fullmatch(r"[0-9a-f-]{16,}|[0-9A-F-]{16,}", text) and not text.isdigit():
        return re.sub("[^-]", "x" if text == text.lower() else "X", text)
    text = re.sub(r"(?<!\d)0\d+", "0", re.sub(r"(?<!\d)[1-9]\d*|(?<!\d)0(?!\d)", "1", text))
    return re.sub("[A-Z]+", "A", re.sub("[a-z]+", "a", text))


def unlike(strangers: list[str], units: list[str]) -> list[str]:
    """The strangers' ids that no unit's resembles. A number may be a digit longer or shorter."""
    forms = {(_form(text), len(text) + more) for text in units for more in (-1, 0, 1)}
    lowered = {text.lower() for text in units}
    return [text for text in strangers if (_form(text), len(text)) not in forms or text.lower() in lowered]
