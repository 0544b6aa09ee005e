"""Runs experiments one after another. Each is published while the next is analysed."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any, Literal

from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError, describe
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.settings import own_session
from netmotif_spark.engine.stopping import finishing, is_requested, raise_if_requested
from netmotif_spark.inputs.edge_list import SharedEdgeLists
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.report.reading import RunResults
from netmotif_spark.results.rows import to_row
from netmotif_spark.run.delivery import Published, Unpublished, complete_delivery, refresh_index
from netmotif_spark.run.earlier_nights import final_night
from netmotif_spark.run.overlaps import NightArms
from netmotif_spark.run.pipeline import analyze_unpublished
from netmotif_spark.run.pruning import Sweeper
from netmotif_spark.run.reading import Given
from netmotif_spark.spec.data import Output
from netmotif_spark.spec.experiment import Spec, dated
from netmotif_spark.spec.loading import mistakes, validated
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.publish import Run, Superseded, record_no_result
from netmotif_spark.tables.store import Store

RunSummary = dict[str, Any]  # As the JSON summary lists it


class Night:
    """Commits mostly wait, so they run in a thread of their own: one run at a time, in the order given."""

    def __init__(
        self,
        spark: SparkSession,
        say: Callable[[str], None],
        listed: Sequence[Mapping[str, Any]],
        again: bool = False,
    ) -> None:
        self.listed = listed  # The specs of all the experiments
        self.arms: NightArms | None = None
        self.again = again  # Whether to analyse the experiments that are finished
        self.spark = spark
        self.say = say
        self.publisher = ThreadPoolExecutor(1)
        self.outcomes: list[Future[RunSummary]] = []
        self.edge_lists = SharedEdgeLists()
        self.day = date.min
        self.prepared: set[Output] = set()
        self.written: dict[Output, None] = {}
        self.sweeper = Sweeper()

    def run(self, name: str, raw: Mapping[str, Any], day: date, unreadable: InputError | None) -> None:
        """Analyses one experiment for one day. A failure is recorded, and the night goes on."""
        raise_if_requested()
        if day != self.day:  # Each day may have its own graph.
            self.edge_lists.discard()
            self.day = day
            self._meet_on(day)
        try:
            if unreadable:
                raise unreadable
            conclude = self._pass_over(name, raw, day) or partial(
                self._deliver, name, raw, day, self._analyze(raw, day)
            )
        except Exception as error:
            raise_if_requested()
            conclude = partial(self._record, name, raw, day, error)
        with finishing():
            task = engine_of(self.spark).inheriting(conclude)
            self.outcomes.append(self.publisher.submit(task))
            wait(self.outcomes[-2:-1])  # Two analyses at most are held at once.

    def finish(self, day: date) -> Iterator[RunSummary]:
        """Each run's outcome, and one for each index that could not be written."""
        yield from (outcome.result() for outcome in self.outcomes)
        for output in self.written:
            try:
                self.say(f"Index: {refresh_index(Store(own_session(self.spark), output))}")
            except Exception as error:  # The summary must still be printed.
                yield _failure("(index)", day, error, recorded=False)

    def close(self) -> None:
        """Waits for the last run to be published, and removes old work."""
        self.publisher.shutdown()
        self.edge_lists.discard()
        if self.arms:
            self.arms.discard()
        if not is_requested():
            self.sweeper.sweep()

    def _meet_on(self, day: date) -> None:
        """Finds the experiments that are running on users that day, if there are several."""
        if self.arms:
            self.arms.discard()
        running = []
        for raw in self.listed:
            with suppress(InputError):  # Its own run will say what is wrong.
                spec = validated(Spec, dated(raw, day), "")
                if not spec.audience and (spec.start or day) <= day <= (spec.final_day or day):
                    running.append(spec)
        self.arms = NightArms(day, running) if len(running) > 1 else None

    def _prepare(self, store: Store, output: Output) -> None:
        if output not in self.prepared:
            prepare_output(store)
            self.prepared.add(output)

    def _pass_over(self, name: str, raw: Mapping[str, Any], day: date) -> Callable[[], RunSummary] | None:
        """What to do with an experiment that is not running. Its inputs need not exist."""
        if mistakes(Spec, raw):  # The run names them, with those in its columns.
            return None
        spec = Spec.model_validate(raw)
        if spec.start and day < spec.start:
            return partial(self._record_waiting, name, spec, day)
        if self.again or spec.final_day is None or day <= spec.final_day:
            return None
        wait(self.outcomes[-1:])  # In a backfill, its last night may still be on its way.
        store = Store(own_session(self.spark), spec.output)
        final = final_night(store, spec, day)
        if final is None:
            return None
        self.say(f"[{name}] finished on {spec.final_day}; its results of {final.as_of} stand.")
        return partial(
            self._leave_finished, name, store, spec, Run(spec.experiment, final.as_of, final.run_id), day
        )

    def _leave_finished(self, name: str, store: Store, spec: Spec, final: Run, day: date) -> RunSummary:
        summary = _skipped(name, day, "finished") | {"results_as_of": final.as_of.isoformat()}
        self.written[spec.output] = None  # The last night may have died before its index.
        try:
            complete_delivery(store, spec, final)
        except Exception as error:
            warning = f"Its results stand, but its report may be out of date ({describe(error)})."
            self.say(f"[{name}] warning: {warning}")
            return summary | {"warnings": [warning]}
        return summary

    def _record_waiting(self, name: str, spec: Spec, day: date) -> RunSummary:
        self.say(f"[{name}] starts on {spec.start}.")
        self._write_row(
            spec.output, Run(name, day, uuid.uuid4().hex), "not_started", f"It starts on {spec.start}."
        )
        return _skipped(name, day, "not_started") | {"start": str(spec.start)}

    def _write_row(self, given: Any, run: Run, status: Literal["failed", "not_started"], why: str) -> bool:
        """For the index. The output itself may be what is wrong."""
        with suppress(Exception):
            output = Output.model_validate(given)
            store = Store(own_session(self.spark), output)
            self._prepare(store, output)
            record_no_result(store, run, status, why)
            self.written[output] = None
            return True
        return False

    def _analyze(self, raw: Mapping[str, Any], day: date) -> Unpublished:
        spec = load_spec(raw, day)
        store = Store(own_session(self.spark), spec.output)
        self.sweeper.add(store, spec)
        self._prepare(store, spec.output)
        return analyze_unpublished(store, spec, day, Given(edge_lists=self.edge_lists, night=self.arms))

    def _deliver(self, name: str, raw: Mapping[str, Any], day: date, unpublished: Unpublished) -> RunSummary:
        try:
            published = unpublished.deliver(index=False)
        except Superseded as error:  # A row in `runs` would show the other run's date as failed.
            self.say(f"[{name}] {error}")
            return _failure(name, day, error, recorded=False)
        except Exception as error:
            return self._record(name, raw, day, error)
        self.written[unpublished.spec.output] = None
        return _success(name, day, published)

    def _record(self, name: str, raw: Mapping[str, Any], day: date, error: Exception) -> RunSummary:
        self.say(f"[{name}] failed for {day}: {describe(error)}")
        recorded = self._write_row(
            raw.get("output"), Run(name, day, uuid.uuid4().hex), "failed", describe(error)
        )
        return _failure(name, day, error, recorded)


def _success(name: str, day: date, published: Published) -> RunSummary:
    results = RunResults.of(published.tables)
    failed = {
        check.check for check in results.findings.checks if not check.passed and check.severity != "finding"
    }
    return {
        "experiment": name,
        "as_of": day.isoformat(),
        "status": "ok",
        "run_id": results.run.run_id,
        "report": published.report,
        "warnings": published.warnings,
        "failed_checks": sorted(failed),
        "decisions": [to_row(decision) for decision in results.findings.decisions],
        "verdicts": [to_row(verdict) for verdict in results.findings.verdicts],
    }


def _skipped(name: str, day: date, status: Literal["not_started", "finished"]) -> RunSummary:
    return {"experiment": name, "as_of": day.isoformat(), "status": status}


def _failure(name: str, day: date, error: Exception, recorded: bool) -> RunSummary:
    return {
        "experiment": name,
        "as_of": day.isoformat(),
        "status": "failed",
        "error": describe(error),
        "bad_input": isinstance(error, InputError),
        "recorded": recorded,
    }
