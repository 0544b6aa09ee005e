"""A nightly file's experiments on one day: which of them run, and what became of each."""

import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from datetime import date
from typing import Any, Literal

from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError, describe
from netmotif_spark.engine.settings import own_session
from netmotif_spark.engine.stopping import Stopped, finishing, raise_if_requested
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.report.index import briefly
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.site import decisions_before
from netmotif_spark.results.records import Decision
from netmotif_spark.results.rows import from_row, to_row
from netmotif_spark.run.delivery import Published, complete_delivery, refresh_index
from netmotif_spark.run.earlier_nights import final_night
from netmotif_spark.run.nightly_file import ListedSpec
from netmotif_spark.run.outputs import Outputs
from netmotif_spark.spec.data import Output
from netmotif_spark.spec.experiment import Spec, dated
from netmotif_spark.spec.loading import mistakes, validated
from netmotif_spark.tables.publish import Run, Superseded, record_no_result
from netmotif_spark.tables.store import Store

RunSummary = dict[str, Any]  # As the JSON summary lists it


class Night:
    def __init__(self, spark: SparkSession, say: Callable[[str], None], again: bool = False) -> None:
        self.say = say
        self.again = again  # Whether to analyse the experiments that are finished
        self.outputs = Outputs(spark)
        self.outcomes: dict[tuple[date, int], RunSummary] = {}  # By the day, and the place in the file
        self.published_to: dict[tuple[date, int], Output] = {}
        self.written: dict[Output, None] = {}

    def run(self, entries: Sequence[ListedSpec], day: date) -> None:
        """Analyses them as one batch. A failure is recorded, and the night goes on."""
        entries = [entry.beside(entries, day) for entry in entries]
        specs: dict[int, Spec] = {}
        for place, entry in enumerate(entries):
            raise_if_requested()
            try:
                if entry.unreadable:
                    raise entry.unreadable
                if summary := self._pass_over(entry.name, entry.raw, day):
                    self.outcomes[day, place] = summary
                else:
                    specs[place] = load_spec(entry.raw, day)
            except Exception as error:
                raise_if_requested()
                self.outcomes[day, place] = self._record(entry, day, error)
        places = {(spec.experiment, spec.output): place for place, spec in specs.items()}
        outcomes = self.outputs.run(list(specs.values()), day, running=_running(entries, day), recurs=True)
        with closing(outcomes):
            for spec, outcome in outcomes:
                place = places[spec.experiment, spec.output]
                self.outcomes[day, place] = self._summary(entries[place], spec, day, outcome)
                if isinstance(outcome, Published):
                    self.published_to[day, place] = spec.output

    def news(self, entries: Sequence[ListedSpec]) -> list[RunSummary]:
        """The failures, and the runs with just those decisions that differ from the night before."""
        succeeded: dict[tuple[Output, date], list[str]] = defaultdict(list)
        for (day, place), output in self.published_to.items():
            succeeded[output, day].append(entries[place].name)
        before = {
            (output, day): decisions_before(self.outputs.prepared(output), names, day)
            for (output, day), names in succeeded.items()
        }
        news = []
        for (day, place), run in sorted(self.outcomes.items()):
            if run["status"] == "ok":
                earlier = before[self.published_to[day, place], day].get(entries[place].name, [])
                run = _changed_decisions(run, earlier)
            if run["status"] == "failed" or run.get("decisions"):
                news.append(run)
        return news

    def write_indexes(self, day: date) -> Iterator[RunSummary]:
        """Yields a failure for each that could not be written."""
        for output in self.written:
            try:
                self.say(f"Index: {refresh_index(self.outputs.prepared(output))}")
            except Exception as error:  # The summary must still be printed.
                yield _failure("(index)", day, error, recorded=False)

    def close(self) -> None:
        """Removes old work."""
        self.outputs.close()

    def _pass_over(self, name: str, raw: Mapping[str, Any], day: date) -> RunSummary | None:
        """The outcome of an experiment that is not running. Its inputs need not exist."""
        if mistakes(Spec, raw):  # The run names them, with those in its columns.
            return None
        spec = Spec.model_validate(raw)
        if spec.start and day < spec.start:
            return self._record_waiting(name, spec, day)
        if self.again or spec.final_day is None or day <= spec.final_day:
            return None
        store = Store(own_session(self.outputs.spark), spec.output)
        final = final_night(store, spec, day)
        if final is None:
            return None
        self.say(f"[{name}] finished on {spec.final_day}; its results of {final.as_of} stand.")
        return self._leave_finished(name, store, spec, Run(spec.experiment, final.as_of, final.run_id), day)

    def _leave_finished(self, name: str, store: Store, spec: Spec, final: Run, day: date) -> RunSummary:
        summary = _skipped(name, day, "finished") | {"results_as_of": final.as_of.isoformat()}
        self.written[spec.output] = None  # The last night may have died before its index.
        try:
            with finishing():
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
        with suppress(Exception), finishing():
            output = Output.model_validate(given)
            record_no_result(self.outputs.prepared(output), run, status, why)
            self.written[output] = None
            return True
        return False

    def _summary(
        self, entry: ListedSpec, spec: Spec, day: date, outcome: Published | Exception
    ) -> RunSummary:
        if isinstance(outcome, Superseded):  # A row in `runs` would show the other run's date as failed.
            self.say(f"[{entry.name}] {outcome}")
            return _failure(entry.name, day, outcome, recorded=False)
        if isinstance(outcome, Exception):
            return self._record(entry, day, outcome)
        self.written[spec.output] = None
        return _success(entry.name, day, outcome)

    def _record(self, entry: ListedSpec, day: date, error: Exception) -> RunSummary:
        self.say(f"[{entry.name}] failed for {day}: {describe(error)}")
        run = Run(entry.name, day, uuid.uuid4().hex)
        recorded = self._write_row(entry.raw.get("output"), run, "failed", describe(error))
        return _failure(entry.name, day, error, recorded)


def _running(entries: Sequence[ListedSpec], day: date) -> list[Spec]:
    """The experiments that are running on users that day."""
    running = []
    for entry in entries:
        with suppress(InputError):  # Its own run will say what is wrong.
            spec = validated(Spec, dated(entry.raw, day), "")
            if not (entry.unreadable or spec.audience) and (spec.start or day) <= day <= (
                spec.final_day or day
            ):
                running.append(spec)
    return running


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


def _changed_decisions(run: RunSummary, earlier: list[Decision]) -> RunSummary:
    """Each has what it `was`, which is null on a first night."""
    was = {decision.variant: briefly(decision) for decision in earlier}
    changed = [row for row in run["decisions"] if briefly(from_row(Decision, row)) != was.get(row["variant"])]
    variants = {row["variant"] for row in changed}
    return run | {
        "decisions": [row | {"was": was.get(row["variant"])} for row in changed],
        "verdicts": [row for row in run["verdicts"] if row["variant"] in variants],
        "variants": len(run["decisions"]),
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


def run_nightly(
    spark: SparkSession,
    entries: list[ListedSpec],
    days: list[date],
    say: Callable[[str], None],
    again: bool = False,
    changed: bool = False,
) -> dict[str, Any]:
    """The summary, with an outcome per day and experiment. After a signal it lists those not run too.

    With `changed`, it still counts them all, and lists only what is news.
    """
    with closing(Night(spark, say, again)) as night:
        with suppress(Stopped):
            for day in days:
                night.run(entries, day)
        with finishing():
            outcomes = [night.outcomes[at] for at in sorted(night.outcomes)]
            of_indexes = list(night.write_indexes(days[-1]))
            runs = [*(night.news(entries) if changed else outcomes), *of_indexes]
    counts = Counter(run["status"] for run in (*outcomes, *of_indexes))
    summary: dict[str, Any] = {"succeeded": counts["ok"], "failed": counts["failed"], "runs": runs}
    summary |= {status: counts[status] for status in ("not_started", "finished") if counts[status]}
    planned = ((day, place, entry) for day in days for place, entry in enumerate(entries))
    if left := [(entry, day) for day, place, entry in planned if (day, place) not in night.outcomes]:
        summary["not_run"] = [{"experiment": entry.name, "as_of": day.isoformat()} for entry, day in left]
    return summary
