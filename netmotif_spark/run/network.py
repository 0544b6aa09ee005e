"""An experiment that randomizes and measures the same users, who are friends in one graph."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.topology import Topology
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import id_width, lookup
from netmotif_spark.engine.partitions import SparkBlocks
from netmotif_spark.engine.sharing import Sharing, Ticket
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.estimators.estimation import Variant, estimate_effects
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.health.design import design_findings
from netmotif_spark.health.graph_coverage import coverage_findings
from netmotif_spark.inputs.bipartite.recognition import refuse_two_sides
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.inputs.events import EventsAsked
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.held_out import HeldOut
from netmotif_spark.inputs.interactions import pair_data
from netmotif_spark.inputs.surroundings import friends_means, with_surroundings
from netmotif_spark.inputs.units import Population
from netmotif_spark.metrics.surroundings import averaged_columns
from netmotif_spark.motifs.census import census_of
from netmotif_spark.motifs.egos import ego_blocks
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.motifs.sizing import summaries_at_the_driver
from netmotif_spark.motifs.stage import Motifs, Shape
from netmotif_spark.results.records import Finding
from netmotif_spark.run.experiment import InBlocks, Measured
from netmotif_spark.run.graph import Graph, GraphAsked, GraphMade, make_graphs
from netmotif_spark.run.overlaps import NightArms
from netmotif_spark.run.reading import Given, Tonight, enrol_users, open_graph, open_units, read_users
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.method import Method
from netmotif_spark.version import __version__


@dataclass(frozen=True)
class NetworkEnrolment:
    spec: Spec
    as_of: date
    users: EventsAsked
    graph: Ticket[GraphAsked, GraphMade | None]

    @classmethod
    def of(cls, job: Job, spec: Spec, as_of: date, given: Given, tonight: Tonight) -> "NetworkEnrolment":
        """Reads the users and their arms."""
        with blaming(spec.edges, spec.units):
            unit_table = open_units(job, spec, given.units, tonight=tonight)
            listed = open_graph(job, spec, given.edges, tonight)
            refuse_two_sides(job, spec, listed, unit_table)
            if spec.held_out:
                held_out = HeldOut.read(job, spec.held_out)
                unit_table = held_out.left_out_of(job, unit_table, spec.units)
                spec = held_out.among_the_outside(spec)
            users = enrol_users(job, spec, as_of, unit_table, tonight.sharing)
        asked = GraphAsked(spec, listed, users.population, tonight.recurs)
        return cls(spec, as_of, users, tonight.sharing.ask(job, make_graphs, asked.key, asked))

    @property
    def population(self) -> Population:
        return self.users.population

    def read(self, group: Sharing) -> "NetworkExperiment":
        """The users' values, and the graph among them."""
        job = self.users.job
        spec = self.spec
        with blaming(spec.edges, spec.units):
            users = read_users(spec, self.users)
            population = users.population
            assigned = users.assigned
            layout = population.layout
            # A motif that the data cannot have is refused before the edges are read.
            resolve_features(spec, layout)
            options = {name: getattr(spec, name) for name in Method.model_fields}
            method = Method.model_validate(options | {"replicates": assigned.replicates})
            graph = Graph.received(self.graph)
            induced = graph.induced
            checks = [
                *users.findings,
                *coverage_findings(job, spec, self.as_of, population, users.tables, induced),
            ]
            if assigned.randomization.clustered:
                averaged = averaged_columns(method)
                of_friends = friends_means(assigned.frame, layout, induced, averaged, job.scratch)
                frame, layout = with_surroundings(assigned.frame, layout, of_friends, averaged, job.scratch)
                assigned = replace(assigned, frame=frame)
            pairs = pair_data(job, spec, layout, assigned, users.tables)
        footprint = Footprint.of(method, layout, assigned.randomization, len(resolve_features(spec, layout)))
        shape = Shape(spec.hops, spec.sampling, spec.partitions)
        networks = graph.ask_for_networks(group, assigned, layout.units, shape, footprint)
        return NetworkExperiment(
            job, spec, self.as_of, method, assigned, layout, induced, pairs, checks, footprint, networks
        )


@dataclass(frozen=True)
class NetworkExperiment:
    job: Job
    spec: Spec
    as_of: date
    method: Method
    assigned: Assigned
    layout: Layout
    graph: Induced
    pairs: PairData | None
    checks: list[Finding]
    footprint: Footprint
    networks: Callable[[], Motifs]

    def in_blocks(self, arms: NightArms) -> InBlocks:
        """Finds each ego's network, and then joins the assignment to it."""
        job = self.job
        spec = self.spec
        assigned = self.assigned
        layout = self.layout
        design = assigned.randomization
        footprint = self.footprint
        summaries = summaries_at_the_driver(job.root.spark, footprint)
        with job.progress.stage("motifs"):
            motifs = self.networks()
        checks = [*self.checks, *design_findings(spec, assigned, self.graph, job)]
        checkpoints = job.hold_checkpoints(self._content_key(motifs))
        topology: SparkBlocks[Topology] = SparkBlocks(motifs.topology, checkpoints, motifs.blocks)
        outside = self.graph.outside.counts if self.graph.outside else None
        with job.progress.stage("egos"), topology.in_even_tasks():
            egos = ego_blocks(topology, assigned.frame, outside, layout, motifs.members * footprint.friend)
        blocks = replace(egos, summaries=summaries)
        ids = lookup(assigned.frame.select("key", "id"), layout.units, id_width(assigned.frame, layout.units))
        return InBlocks(
            blocks=blocks,
            estimate=partial(
                estimate_effects,
                blocks,
                self.method,
                layout,
                design,
                pairs=self.pairs,
                further=partial(arms.checks, job, spec, assigned),
            ),
            checks=checks,
            replicates=assigned.replicates,
            measured=Measured(assigned.frame, partial(self._outcomes, blocks)),
            census=census_of(motifs.topology).join(ids, "key", "inner"),
            checkpoints=checkpoints,
        )

    def _outcomes(self, blocks: SparkBlocks[Egos]) -> dict[str, Outcome]:
        """As the first variant's analysis reads them. A metric that is analysed by phase has one for each."""
        features = resolve_features(self.method, self.layout)
        contrast = Contrast(self.method, self.layout, self.assigned.randomization, features, 1)
        setting = Variant.learn(blocks, contrast).setting
        outcomes: dict[str, Outcome] = {}
        for whole, by_phase in zip(setting.outcomes, setting.by_phase, strict=True):
            in_phases = {f"{whole.name} (phase {at})": own for at, own in enumerate(by_phase, 1)}
            outcomes |= in_phases or {whole.name: whole}
        return outcomes

    def _content_key(self, motifs: Motifs) -> str:
        """It changes with anything that a later stage depends on."""
        outside = self.graph.outside
        return content_key(
            __version__,
            self.spec.output,
            self.spec.experiment,
            self.as_of,
            motifs.key,
            outside and outside.content_key,
            self.assigned.content_key,
            self.assigned.randomization,
            self.layout,
            self.method.model_dump(),
        )
