"""Runs the passes of several experiments as one Spark job, while each follows its own line of steps."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import Condition

import pyarrow as pa
from pyarrow import compute
from pyspark.sql import DataFrame

from netmotif_spark.engine.joins import by_place
from netmotif_spark.engine.stopping import raise_if_requested

_joined: "ContextVar[SharedPasses | None]" = ContextVar("passes", default=None)


@dataclass
class WaitingPass:
    summaries: DataFrame
    rows: pa.Table | None = None
    has_had_its_turn: bool = False


@dataclass
class SharedPasses:
    """Each experiment has a thread. A job starts once all that have not finished are waiting for a pass."""

    unfinished: int
    waiting: list[WaitingPass] = field(default_factory=list)
    changed: Condition = field(default_factory=Condition)

    @contextmanager
    def taking_part(self) -> Iterator[None]:
        """Every one of the threads must enter it once."""
        token = _joined.set(self)
        try:
            yield
        finally:
            _joined.reset(token)
            with self.changed:
                self.unfinished -= 1
                self.changed.notify_all()

    def collect(self, summaries: DataFrame) -> pa.Table:
        """If the common job fails, each runs its own, and so only the one at fault fails."""
        own = WaitingPass(summaries)
        with self.changed:
            self.waiting.append(own)
            self.changed.wait_for(lambda: own.has_had_its_turn or len(self.waiting) == self.unfinished)
            if not own.has_had_its_turn:
                self._run_all(own)
        raise_if_requested()
        return summaries.toArrow() if own.rows is None else own.rows

    def _run_all(self, own: WaitingPass) -> None:
        passes, self.waiting = self.waiting, []
        try:
            with suppress(Exception):
                if len(passes) > 1:
                    rows = by_place(own.summaries.sparkSession, [each.summaries for each in passes]).toArrow()
                    for place, each in enumerate(passes):
                        each.rows = rows.filter(compute.field("place") == place)
        finally:
            for each in passes:
                each.has_had_its_turn = True
            self.changed.notify_all()


def collected(summaries: DataFrame) -> pa.Table:
    """The rows of a pass, from a job that other experiments' passes share if this thread has joined any."""
    passes = _joined.get()
    return passes.collect(summaries) if passes else summaries.toArrow()
