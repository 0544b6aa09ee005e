"""An experiment that randomizes and measures the same users, who are friends in one graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.partners import PairData
from netmotif_spark.blocks.topology import Topology
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import id_width, lookup
from netmotif_spark.engine.partitions import SparkBlocks
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.estimators.estimation import estimate_effects
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.health.design import design_findings
from netmotif_spark.health.graph_coverage import coverage_findings
from netmotif_spark.inputs.bipartite.recognition import refuse_two_sides
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.edges import Induced
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.interactions import pair_data
from netmotif_spark.inputs.surroundings import friends_means, with_surroundings
from netmotif_spark.metrics.surroundings import averaged_columns
from netmotif_spark.motifs.census import census_of
from netmotif_spark.motifs.egos import ego_blocks
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.motifs.sizing import summaries_at_the_driver
from netmotif_spark.motifs.stage import Motifs, Shape, motif_stage
from netmotif_spark.results.records import Check, Finding
from netmotif_spark.run.experiment import InBlocks
from netmotif_spark.run.overlaps import NightArms
from netmotif_spark.run.reading import Given, graph_among, open_graph, open_units, read_users
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.method import Method
from netmotif_spark.version import __version__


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
    night: NightArms | None

    @classmethod
    def read(cls, job: Job, spec: Spec, as_of: date, given: Given) -> "NetworkExperiment":
        """The users with their arms and values, and the graph among them."""
        with blaming(spec.edges, spec.units):
            unit_table = open_units(job, spec, given.units)
            listed = open_graph(job, spec, given.edges, given.edge_lists)
            refuse_two_sides(job, spec, listed, unit_table)
            users = read_users(job, spec, as_of, unit_table)
            population = users.population
            assigned = users.assigned
            layout = population.layout
            # A motif that the data cannot have is refused before the edges are read.
            resolve_features(spec, layout)
            options = {name: getattr(spec, name) for name in Method.model_fields}
            method = Method.model_validate(options | {"replicates": assigned.replicates})
            graph = graph_among(job, spec, listed, population)
            checks = [*users.findings, *coverage_findings(job, spec, as_of, population, users.tables, graph)]
            if assigned.randomization.clustered:
                averaged = averaged_columns(method)
                of_friends = friends_means(assigned.frame, layout, graph, averaged, job.scratch)
                frame, layout = with_surroundings(assigned.frame, layout, of_friends, averaged, job.scratch)
                assigned = replace(assigned, frame=frame)
            pairs = pair_data(job, spec, layout, assigned, users.tables)
        return cls(job, spec, as_of, method, assigned, layout, graph, pairs, checks, given.night)

    def in_blocks(self) -> InBlocks:
        """Finds each ego's network by the motif queries, and then joins the assignment to it."""
        job = self.job
        spec = self.spec
        assigned = self.assigned
        layout = self.layout
        design = assigned.randomization
        footprint = Footprint.of(self.method, layout, design, len(resolve_features(spec, layout)))
        summaries = summaries_at_the_driver(job.root.spark, footprint)
        with job.progress.stage("motifs"):
            shape = Shape(spec.hops, spec.sampling, spec.partitions)
            motifs = motif_stage(
                job, self.graph, assigned.frame, layout.units, assigned.population_key, shape, footprint
            )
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
                further=self._overlaps,
            ),
            checks=checks,
            replicates=assigned.replicates,
            census=census_of(motifs.topology).join(ids, "key", "inner"),
            checkpoints=checkpoints,
        )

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

    def _overlaps(self, outcomes: Sequence[Outcome]) -> list[Check]:
        if self.night is None:
            return []
        with self.job.progress.stage("overlap"):
            return self.night.checks(self.job, self.spec, self.assigned, outcomes)
