"""The team's users, values and graph as blocks of egos, under any design, on which draws are run."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.topology import Topology
from netmotif_spark.blocks.visiting import Block, Blocks, LocalBlocks
from netmotif_spark.common.errors import InputError
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.engine.file_tasks import map_numbers
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import lookup
from netmotif_spark.engine.keys import uniform_by_hash
from netmotif_spark.engine.partitions import SparkBlocks
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.health.event_tables import refuse_unreadable_rows
from netmotif_spark.inputs.design import apply_design
from netmotif_spark.inputs.edges import restrict
from netmotif_spark.inputs.events import add_event_metrics
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.surroundings import friends_means, with_surroundings
from netmotif_spark.inputs.unit_rows import MIN_UNITS
from netmotif_spark.inputs.units import read_units
from netmotif_spark.inputs.whole import WholeGraph
from netmotif_spark.metrics.surroundings import averaged_columns
from netmotif_spark.motifs.egos import ego_blocks
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.motifs.stage import Motifs, Shape, motif_stage
from netmotif_spark.planning.assignment import bernoulli_arm
from netmotif_spark.planning.before_launch import ARM, ID, Unlaunched, edges_of, listed_users
from netmotif_spark.planning.planner.past import Past
from netmotif_spark.planning.planner.rehearsal import quick_method
from netmotif_spark.run.graph import graph_among
from netmotif_spark.run.reading import open_units
from netmotif_spark.spec.design import Saturations
from netmotif_spark.spec.method import Method

MOST_BYTES_IN_A_TASK = 300_000_000  # Up to this, each task holds the whole experiment and runs its own draws.
BYTES_PER_EDGE = 100
Score = TypeVar("Score")


@dataclass(frozen=True)
class Redrawable(Generic[Block]):
    """Blocks on which many draws are run."""

    job: Job
    blocks: SparkBlocks[Block]
    fits_a_task: bool

    def each_draw(self, score: Callable[[Blocks[Block], int], Score], draws: int) -> list[Score]:
        """In the order of their numbers."""
        if not self.fits_a_task:
            return [self._on_spark(score, number) for number in range(draws)]
        return map_numbers(self.job.scratch, partial(score, LocalBlocks(self.blocks.at_the_driver())), draws)

    def _on_spark(self, score: Callable[[Blocks[Block], int], Score], number: int) -> Score:
        workspace = self.job.scratch.at(uuid.uuid4().hex)
        with self.blocks.in_even_tasks():
            found = score(replace(self.blocks, workspace=workspace), number)
        workspace.discard()
        return found


@dataclass(frozen=True)
class Staged(Redrawable[Egos]):
    """The users under one design."""

    contrast: Contrast


@dataclass(frozen=True)
class Rehearsable:
    """All that the designs share."""

    job: Job
    method: Method
    past: Past | None
    frame: DataFrame  # As `Assigned.frame`
    layout: Layout
    shares: tuple[float, ...]
    graph: WholeGraph
    motifs: Motifs
    of_friends: DataFrame

    @classmethod
    def read(cls, job: Job, unlaunched: Unlaunched, with_the_papers: bool = False) -> "Rehearsable":
        """By the readers of an analysis, so a plan refuses what that would.

        The paper's estimators get the least work that they take, unless they are asked for.
        """
        today = unlaunched.today
        with job.progress.stage("inputs"), blaming(unlaunched.spec.edges, unlaunched.units):
            past = Past.of(job, unlaunched.spec, today)
            spec = past.as_experiment(unlaunched.spec) if past else unlaunched.spec
            spec = spec.model_copy(update={"segments": (), "neighbor_attributes": ()})
            table = open_units(job, spec, with_arms(job, unlaunched))
            population = read_units(table, spec, job.scratch, job.ledger)
            population = replace(population, id_name=unlaunched.id_name or _id_name(job, unlaunched))
            population, tables = add_event_metrics(job, population, spec, past.last_day if past else today)
            for read in tables:
                refuse_unreadable_rows(read, job.ledger)
            assigned = apply_design(population, spec, job.scratch)
            induced = graph_among(job, spec, edges_of(job, spec), population)
            layout = replace(population.layout, tie_features=())
            method = spec if with_the_papers else quick_method(spec, spec.metrics)
            of_friends = friends_means(assigned.frame, layout, induced, averaged_columns(method), job.scratch)
        shares = tuple(unlaunched.shares.values())
        shape = Shape(1, spec.sampling, spec.partitions)
        with job.progress.stage("motifs"):
            footprint = Footprint.of(method, layout, Bernoulli(shares), len(resolve_features(method, layout)))
            motifs = motif_stage(
                job, induced, assigned.frame, layout.units, assigned.population_key, shape, footprint
            )
        job.ledger.notes[:] = [*unlaunched.notes, *(note for note in job.ledger.notes if ID not in note)]
        graph = WholeGraph(assigned.frame.select("id", "key"), layout.units, induced)
        return cls(job, method, past, assigned.frame, layout, shares, graph, motifs, of_friends)

    def enrolling(self, share: float, clusters: DataFrame | None) -> "Rehearsable":
        """With a random share of the users, or of the clusters. The others become friends outside."""
        if share == 1:
            return self
        job = replace(self.job, root=self.job.scratch)
        draw = uniform_by_hash(F.lit("enrolment"), F.lit(self.method.seed), "rand_unit")
        frame = self.frame if clusters is None else in_clusters(self.frame, clusters, self.layout.units)
        frame, found = job.scratch.materialize_counting(frame.where(draw < share), users=F.count("*"))
        if found["users"] < MIN_UNITS:
            raise InputError(
                f"Enrolling {share:g} of the units leaves {found['users']}. Enrol {MIN_UNITS} or more."
            )
        induced = restrict(self.graph.induced, frame.select("key"), self.layout.units, job.scratch)
        with job.progress.stage("motifs"):
            motifs = motif_stage(
                job, induced, frame, found["users"], uuid.uuid4().hex, Shape(1, self.method.sampling)
            )
        graph = WholeGraph(frame.select("id", "key"), found["users"], induced)
        return replace(
            self, frame=frame, layout=replace(self.layout, units=found["users"]), graph=graph, motifs=motifs
        )

    def under(
        self, clusters: DataFrame | None, p: float | None = None, saturations: Saturations | None = None
    ) -> Staged:
        """`clusters` has key and cluster. A user who is not in it is randomized alone.

        With `p`, that share is drawn into one variant. Otherwise each draw will replace the arms.
        With `saturations`, it does so in two stages.
        """
        job = self.job
        frame = self.frame
        layout = self.layout
        if clusters is not None:
            frame = in_clusters(frame, clusters, layout.units)
            averaged = averaged_columns(self.method)
            frame, layout = with_surroundings(frame, layout, self.of_friends, averaged, job.scratch)
        if p is not None:
            frame = frame.withColumn("arm", bernoulli_arm("rand_unit", p, self.method.seed))
        design: Randomization = Bernoulli(self.shares if p is None else (1 - p, p), clusters is not None)
        if saturations:
            design = TwoStage.of(saturations)
            frame = frame.withColumns({"saturation": F.lit(design.saturations[0]), "coin": F.col("key")})
        features = resolve_features(self.method, layout)
        workspace = job.scratch.at(uuid.uuid4().hex)
        topology: SparkBlocks[Topology] = SparkBlocks(self.motifs.topology, workspace, self.motifs.blocks)
        outside = self.graph.induced.outside
        member_bytes = self.motifs.members * Footprint.of(self.method, layout, design, len(features)).friend
        with topology.in_even_tasks():
            egos = ego_blocks(topology, frame, outside.counts if outside else None, layout, member_bytes)
        size = BYTES_PER_EDGE * self.graph.induced.count + 8 * layout.units * len(layout.numbers)
        return Staged(
            job, egos, size <= MOST_BYTES_IN_A_TASK, Contrast(self.method, layout, design, features, 1)
        )


def in_clusters(frame: DataFrame, clusters: DataFrame, count: int) -> DataFrame:
    """Adds each user's `rand_unit` from (key, cluster), or from their own key if they are in none."""
    in_cluster = F.when(F.col("cluster").isNotNull(), F.xxhash64("cluster"))
    frame = frame.join(lookup(clusters, count), "key", "left")
    return frame.withColumn("rand_unit", F.coalesce(in_cluster, "key")).drop("cluster")


def with_arms(job: Job, unlaunched: Unlaunched) -> DataFrame:
    """The readers want arms, so the users get some. Each draw replaces them."""
    columns = unlaunched.columns
    users = listed_users(job, unlaunched.units, unlaunched.id_name, columns).distinct()
    labels = unlaunched.spec.units.arms
    arm = F.get(F.array(*map(F.lit, labels)), F.pmod("key", F.lit(len(labels))).cast("int"))
    return users.select("id", arm, *(f"v{at}" for at in range(len(columns)))).toDF(ID, ARM, *columns)


def _id_name(job: Job, unlaunched: Unlaunched) -> str:
    """An event table's user is looked for under the same name."""
    return id_column(None, open_table(job.root.spark, unlaunched.units, []).columns)
