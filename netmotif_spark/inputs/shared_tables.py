"""Tables of users and of edges that several of a night's experiments name, read once for them all."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import NullType

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.settings import time_zone_of
from netmotif_spark.engine.sharing import Sharing
from netmotif_spark.engine.stopping import raise_if_requested
from netmotif_spark.inputs.files.filters import typed_filter, with_fields_of, with_matches
from netmotif_spark.inputs.files.opening import open_table
from netmotif_spark.inputs.files.table import Table, report_faults
from netmotif_spark.spec.data import Source
from netmotif_spark.spec.experiment import Spec


class Copy(NamedTuple):
    """A table's rows in one long table, in which each filter has a part of its own."""

    table: Table  # With no filter
    parts: dict[str | None, DataFrame]


def _place_of(source: Source, time_zone: str) -> Hashable:
    """The same for sources that differ only in their filter, or in what is made of their columns."""
    how_read = tuple(getattr(source, key) for key in Source.model_fields if key != "where")
    return type(source), how_read, source.time_column, time_zone


@dataclass
class SharedTables:
    """Text is parsed once, and a log of many experiments is split once.

    A typed table that all read under one filter is read anew, which is as quick as reading a copy would be.
    """

    sharing: Sharing
    filters: dict[Hashable, list[str | None]]  # By table: that of each experiment that names it
    copies: dict[Hashable, Copy | None] = field(default_factory=dict)

    @classmethod
    def of(cls, sharing: Sharing, specs: Iterable[Spec]) -> "SharedTables":
        """For the experiments of one night."""
        filters = defaultdict(list)
        for spec in specs:
            for source in filter(None, (spec.units, spec.audience, spec.edges)):
                filters[_place_of(source, spec.time_zone)].append(source.where)
        return cls(sharing, filters)

    def open(self, job: Job, source: Source, wanted: Sequence[str], given: Any = None) -> Table:
        """As `open_table`. Whatever cannot be copied is read from the table itself."""
        table = open_table(job.root.spark, source, wanted, given)
        place = _place_of(source, time_zone_of(job.root.spark))
        filters = self.filters.get(place, [])
        if given is not None or len(filters if table.from_text else set(filters)) < 2:
            return table
        with self.sharing.lock:
            if place not in self.copies:
                self.copies[place] = None
                with suppress(Exception):  # The experiment at fault will meet it again, and report it.
                    self.copies[place] = _copied(self.sharing.common(job), source, wanted, filters)
                raise_if_requested()
        copy = self.copies[place]
        return _from_the_copy(job, table, copy) if copy and source.where in copy.parts else table


def _copied(job: Job, source: Source, wanted: Sequence[str], filters: list[str | None]) -> Copy:
    table = open_table(job.root.spark, source.model_copy(update={"where": None}), wanted)
    table = with_fields_of(table, filter(None, filters))
    valid = [where for where in dict.fromkeys(filters) if _is_valid(table, where)]
    flags = {where: f"kept{at}" for at, where in enumerate(valid)}
    frame = with_matches(table, table.frame, {flag: where or "true" for where, flag in flags.items()})
    has_a_fault = F.col("fault").isNotNull()
    places = F.array(*(F.when(F.col(flag) | has_a_fault, at) for at, flag in enumerate(flags.values())))
    typed = [column.name for column in table.frame.schema if not isinstance(column.dataType, NullType)]
    rows = frame.select(*typed, F.explode(places).alias("place")).where(F.col("place").isNotNull())
    parts = job.scratch.materialize_by_place(rows, len(flags))
    if not parts[0].where(has_a_fault).isEmpty():  # One's filter may have found what the others would not.
        report_faults(parts[0], table.label)
    return Copy(table, dict(zip(flags, parts, strict=True)))


def _is_valid(table: Table, where: str | None) -> bool:
    try:
        typed_filter(table, where or "true")
    except InputError:  # Its own experiment is refused for it.
        return False
    return True


def _from_the_copy(job: Job, own: Table, copy: Copy) -> Table:
    """What is asked of a file can change its columns and their types. If it did, the copy does not serve."""
    part = job.adopted(copy.parts[own.source.where])
    stored = {column.name: column.dataType for column in part.schema}
    wanted = {it.name: it.dataType for it in own.frame.schema if not isinstance(it.dataType, NullType)}
    if own.columns != copy.table.columns[: len(own.columns)] or not wanted.items() <= stored.items():
        return own
    cells = (F.col(name) if name in wanted else F.lit(None).alias(name) for name in own.frame.columns)
    return replace(own, frame=part.select(*cells))
