"""Analyses and publishes experiments, on outputs that are each checked once."""

from collections import defaultdict
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from datetime import UTC, date, datetime
from typing import Any

from pyspark.sql import SparkSession

from netmotif_spark.engine.job import Job, job_in
from netmotif_spark.engine.settings import own_session
from netmotif_spark.engine.stopping import finishing, is_requested, raise_if_requested
from netmotif_spark.run.batch import Member
from netmotif_spark.run.delivery import Published, afterwards, deliver_group, refresh_index
from netmotif_spark.run.earlier_nights import earlier_nights
from netmotif_spark.run.pipeline import NOTHING_GIVEN, analyse_in_groups
from netmotif_spark.run.pruning import Sweeper
from netmotif_spark.run.reading import Given
from netmotif_spark.spec.data import Output
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.store import Store

Outcome = tuple[Spec, Published | Exception]


class Outputs:
    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark
        self.stores: dict[Output, Store] = {}
        self.sweeper = Sweeper()
        self.work_dirs: set[str] = set()

    def prepared(self, output: Output) -> Store:
        """Whatever can fail about an output fails here, before the work."""
        if output not in self.stores:
            store = Store(own_session(self.spark), output)
            prepare_output(store)
            self.stores[output] = store
        return self.stores[output]

    def run(
        self,
        specs: Sequence[Spec],
        as_of: date,
        given: Given = NOTHING_GIVEN,
        running: Sequence[Spec] = (),
        recurs: bool = False,
    ) -> Generator[Outcome, None, None]:
        """Yields each spec with its results, as its group is published, or with its failure."""
        started = datetime.now(UTC)
        with ExitStack() as jobs:
            members: dict[Member, Spec] = {}
            endings: dict[Member, ExitStack] = {}
            for spec in specs:
                ending = jobs.enter_context(ExitStack())
                try:
                    member = Member(self._job(spec, ending), spec, given)
                except Exception as error:
                    raise_if_requested()
                    yield spec, error
                else:
                    members[member] = spec
                    endings[member] = ending
            self._recall_earlier_nights(list(members), as_of)

            def ended(published: dict[Member, Published]) -> Iterator[Outcome]:
                for member in list(members):
                    if outcome := published.get(member) or member.failure:
                        endings.pop(member).close()
                        yield members.pop(member), outcome

            yield from ended({})
            for analyses in jobs.enter_context(
                closing(analyse_in_groups(list(members), as_of, running, recurs))
            ):
                with finishing():
                    store = self.stores[next(iter(analyses)).spec.output] if analyses else None
                    yield from ended(deliver_group(store, as_of, started, analyses) if store else {})
            yield from ended({})

    def _job(self, spec: Spec, ending: ExitStack) -> Job:
        """Each has a session of its own, where the engine allows it, and so its own settings."""
        store = self.stores.get(spec.output) or Store(own_session(self.spark), spec.output)
        self.sweeper.add(store, spec)
        folder = self.prepared(spec.output).work_dir(spec.work_dir)
        is_first = folder not in self.work_dirs
        job = ending.enter_context(job_in(own_session(self.spark), folder, spec.experiment, is_first))
        self.work_dirs.add(folder)
        if store.is_fleeting:
            job.ledger.notes.append(
                f"The schema {store.label} is in no lasting metastore, and ends with this session."
            )
        return job

    def _recall_earlier_nights(self, members: list[Member], as_of: date) -> None:
        by_output = defaultdict(list)
        for member in members:
            by_output[member.spec.output].append(member)
        for output, own in by_output.items():
            try:
                nights = earlier_nights(self.stores[output], [it.spec.experiment for it in own], as_of)
            except Exception as error:
                raise_if_requested()
                for member in own:
                    member.failure = error
            else:
                for member in own:
                    member.earlier = [(it.as_of, it.spec) for it in nights[member.spec.experiment]]

    def close(self) -> None:
        """Removes old work. That is done after a failure too, which a full disk may have caused."""
        if not is_requested():
            self.sweeper.sweep()


def run_experiment(
    spark: SparkSession, spec: Spec, as_of: date, edges: Any = None, units: Any = None
) -> Published:
    """A night of one experiment, whose failure is raised."""
    with closing(Outputs(spark)) as outputs:
        for _, outcome in outputs.run([spec], as_of, Given(edges, units)):
            if isinstance(outcome, Published):
                with afterwards(
                    {spec.experiment: outcome}, "the index is out of date until you run `netmotif report`"
                ):
                    refresh_index(outputs.stores[spec.output], outcome.tables)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
