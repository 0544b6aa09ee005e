"""Matches an event table's ids with the units'. It tells ids of another form from those of other users."""

from collections.abc import Hashable
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.engine.joins import id_width, lookup
from netmotif_spark.inputs.files.accents import folded_ids, normalised
from netmotif_spark.inputs.files.regex import matches
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.id_forms import NO_ONE
from netmotif_spark.inputs.pooled_users import PooledUsers
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.volume import ODD_ID, OF_NO_ONE, OF_NON_PARTICIPANT


@dataclass(frozen=True)
class IdColumn:
    """A column of a table that names users."""

    table: Table
    name: str
    population: Population
    pooled: PooledUsers | None = None  # Those to match with, if not the population, whose ids are like theirs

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
        users, count = self.pooled or (population.frame, population.layout.units)
        users = users.select("id", "key", F.lit(False).alias("unreached"))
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

    @property
    def reading(self) -> Hashable:
        """All that decides what is made of a cell, but for who the users are."""
        form = None if self.is_integer else self.population.id_form
        return self.name, self.population.plain_ids, form and (form.pattern, form.separators)

    def unmatched_fate(self, cell: str) -> Column:
        """For a row whose id is no unit's: whether it is no one's, written another way, or a
        non-participant's.
        """
        value = F.col(cell)
        if self.is_integer:
            return F.when(value.isNull() | value.isin(0, -1), OF_NO_ONE).otherwise(OF_NON_PARTICIPANT)
        is_odd = self.population.id_form.is_odd(value)
        if self.population.ignores_case or self.table.ignores_case(self.name):
            is_odd &= self.population.id_form.is_odd(F.upper(value))
        return (
            F.when(value.isNull() | matches(value, NO_ONE), OF_NO_ONE)
            .when(is_odd, ODD_ID)
            .otherwise(OF_NON_PARTICIPANT)
        )

    def several_users(self, cell: str, key: Column) -> Column:
        """The column's name and its cell, where that is no unit's id but a list of them."""
        if self.is_integer:
            return F.lit(None).cast("string")
        is_list = key.isNull() & self.population.id_form.lists_several(F.col(cell))
        return F.when(is_list, F.concat(F.lit(f"{self.name}: "), F.col(cell)))
