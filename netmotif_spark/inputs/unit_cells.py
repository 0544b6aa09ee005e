"""The cells of the units table that the spec uses: read as written, counted, and coded as numbers."""

from collections.abc import Iterator

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples, raise_all
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.arms import MAX_LABELS, arm_among
from netmotif_spark.inputs.categories import (
    SPELLINGS_PER_LEVEL,
    Levels,
    Spellings,
    category_cell,
    count_spellings,
    find_levels,
)
from netmotif_spark.inputs.columns import UnitsAsked, metric_columns
from netmotif_spark.inputs.files.accents import beyond_ascii, normalised
from netmotif_spark.inputs.files.numbers import NumberColumn
from netmotif_spark.inputs.files.table import NA_SPELLINGS, Table, report_faults
from netmotif_spark.inputs.files.times import time_of
from netmotif_spark.spec.method import MAX_ATTRIBUTE_LEVELS, MAX_CATEGORY_LEVELS, MAX_COVARIATE_COLUMNS


class UnitCells:
    """Reads the table once. A user may still have several of its `rows`."""

    def __init__(
        self, table: Table, id_name: str, asked: UnitsAsked, scratch: Workspace, ledger: Ledger
    ) -> None:
        self.table = table
        self.asked = asked
        self.ledger = ledger
        numeric = [*metric_columns(asked.metrics), *asked.covariates, *filter(None, [asked.p_column])]
        self.numbers = {
            name: NumberColumn(table, name, f"n{at}") for at, name in enumerate(dict.fromkeys(numeric))
        }
        may_be_text = [name for name in asked.covariates if self.numbers[name].is_text]
        labelled = dict.fromkeys([*asked.neighbor_attributes, *asked.segments, *may_be_text])
        self.label_cells = {name: f"t{at}" for at, name in enumerate(labelled)}
        self.groups = asked.groups

        rows, self.profile = scratch.materialize_totalling(
            table.frame.select(*self._as_written(id_name)), self._totals()
        )
        ledger.notes += [*table.notes, *(report_faults(rows, table.label) if self.profile["faults"] else [])]
        ledger.counts["unit_rows"] = self.profile["rows"]
        self.rows = rows if self.are_ids_plain else normalised(rows, ["id", *self.groups])

        self.text_covariates = [
            name
            for name in asked.covariates
            if self.numbers[name].is_category(self.profile) and name not in metric_columns(asked.metrics)
        ]
        self.parsed = self._parsed()
        self.spellings = self._spellings()
        self.levels = self._levels()

    @property
    def are_ids_plain(self) -> bool:
        """Whether the ids of users, clusters and strata are all ASCII."""
        return not self.profile["accented"]

    def _as_written(self, id_name: str) -> Iterator[Column]:
        table = self.table
        asked = self.asked
        yield table.identifier(id_name).alias("id")
        label = table.text(asked.treatment, keep=NA_SPELLINGS) if asked.treatment else F.lit(asked.arms[0])
        yield label.alias("label")
        for cell, name in self.groups.items():
            yield (table.identifier(name) if name else F.lit("")).alias(cell)
        for cell, name in {"exposed": asked.source.time_column, "assigned": asked.assigned_at}.items():
            yield (time_of(table, name) if name else F.lit(None).cast("timestamp")).alias(cell)
        for number in self.numbers.values():
            yield from number.columns()
        for name, cell in self.label_cells.items():
            yield category_cell(table, name, name in self.asked.segments).alias(cell)
        yield from table.faults(id_name, *filter(None, self.groups.values()))

    def _totals(self) -> list[Column]:
        """Those over all the rows, by which a column's type is settled."""
        return [
            F.count("*").alias("rows"),
            F.count("fault").alias("faults"),
            F.count_if(beyond_ascii(["id", *self.groups])).alias("accented"),
            *(F.count(cell).alias(f"{cell}_known") for cell in self.label_cells.values()),
            *(part for number in self.numbers.values() for part in number.profile()),
        ]

    def _parsed(self) -> dict[str, Column]:
        """Each column of numbers. All that hold something else are refused together."""
        parsed = {}
        problems = []
        for name, number in self.numbers.items():
            if name in self.text_covariates:
                continue
            try:
                parsed[name] = number.parsed(self.profile)
            except InputError as error:
                problems.append(str(error).removeprefix(f"{self.table.label}: "))
        raise_all(problems, self.table.label)
        return parsed

    @property
    def _most_levels(self) -> dict[str, int]:
        """By each column of categories."""
        asked = self.asked
        return {
            name: MAX_ATTRIBUTE_LEVELS if name in asked.neighbor_attributes else MAX_CATEGORY_LEVELS
            for name in (*asked.neighbor_attributes, *asked.segments, *self.text_covariates)
        }

    def _spellings(self) -> dict[str, Spellings]:
        """By cell: those of the categories, and of the arms."""
        limits = {
            self.label_cells[name]: SPELLINGS_PER_LEVEL * most for name, most in self._most_levels.items()
        }
        if self.asked.treatment:
            limits["label"] = MAX_LABELS + 1
        return count_spellings(self.rows, limits)

    def _levels(self) -> dict[str, Levels]:
        levels = {}
        for name, most in self._most_levels.items():
            cell = self.label_cells[name]
            found = find_levels(self.spellings[cell], cell, most, f"{self.table.label}: column {name!r}")
            note = f"spelling(s) in {name!r} ({examples(found.merged)}) were merged with a more common one"
            self.ledger.record(f"respelled:{name}", len(found.merged), note)
            levels[name] = found
        return levels

    def coded(self) -> DataFrame:
        """The rows with their arm. `values` has the levels and then the numbers, in the layout's order."""
        asked = self.asked
        codes = {name: levels.code for name, levels in self.levels.items()}
        propensity = self.parsed[asked.p_column] if asked.p_column else F.lit(0.5)
        regressors = [self.parsed[name] for name in asked.regressors if name in self.parsed]
        attributes = [F.coalesce(codes[name], F.lit(-1)) for name in asked.neighbor_attributes]
        values = [
            F.coalesce(value.cast("double"), F.lit(float("nan")))
            for value in (*codes.values(), *self.parsed.values())
        ]
        return self.rows.select(
            "id",
            "label",
            self._arm().alias("arm"),
            "cluster",
            "stratum",
            "exposed",
            "assigned",
            self._hash_of_outcomes().alias("outcomes"),
            propensity.alias("propensity"),
            F.array_contains(F.array(F.lit(0.0), *map(F.abs, regressors)), float("inf")).alias("infinite"),
            F.array(*attributes).cast("array<tinyint>").alias("levels"),
            F.array(*values).cast("array<double>").alias("values"),
        )

    def _arm(self) -> Column:
        units = self.asked.assignment
        return arm_among(self.spellings["label"], F.col("label"), units) if units else F.lit(0)

    def _hash_of_outcomes(self) -> Column:
        """It tells whether two rows of one user differ in a metric's own column."""
        measured = {name for metric in self.asked.metrics for name in metric.parts}
        outcomes = [
            F.nanvl(F.coalesce(value, F.lit(float("inf"))), F.lit(0.0))
            for name, value in self.parsed.items()
            if name in measured
        ]
        return F.xxhash64(F.array(F.lit(0.0), *outcomes))

    def refuse_too_many_covariates(self) -> None:
        """A text covariate takes a column for each of its levels but the first."""
        columns = sum(
            max(len(self.levels[name].labels) - 1, 0) if name in self.text_covariates else 1
            for name in self.asked.covariates
        )
        if columns > MAX_COVARIATE_COLUMNS:
            raise InputError(
                f"The covariates encode to {columns} columns; the limit is {MAX_COVARIATE_COLUMNS}. "
                "List fewer."
            )

    def note_empty_cells(self) -> None:
        """Says how many cells of each column are empty, and what becomes of their rows."""
        asked = self.asked
        for name, number in self.numbers.items():
            note = f"row(s) with an empty {name!r} {self._fate_without_number(name)}"
            self.ledger.record(f"empty:{name}", self._empty_in(number.cell), note)
        for name in dict.fromkeys([*asked.segments, *asked.neighbor_attributes]):
            fate = (
                "are in none of its segments" if name in asked.segments else "count under none of its levels"
            )
            note = f"row(s) with an empty {name!r} {fate}"
            if self.table.from_text:
                note += ". Spellings such as NULL count as empty, unless `na_values` lists others"
            self.ledger.record(f"unlabelled:{name}", self._empty_in(self.label_cells[name]), note)

    def _fate_without_number(self, name: str) -> str:
        fills = {
            metric.fill for metric in self.asked.metrics if name in (metric.numerator, metric.denominator)
        }
        if fills and None not in fills:
            return "were given their metric's `fill`"
        if name in self.asked.regressors:
            return "were imputed"
        return "leave that metric's population" + (" but stay as neighbours" if self.asked.treatment else "")

    def _empty_in(self, cell: str) -> int:
        return self.profile["rows"] - self.profile[f"{cell}_known"]
