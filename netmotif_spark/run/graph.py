"""An experiment's graph and its ego networks: its own, or its part of those that a night shares."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.joins import by_place
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.sharing import CannotShare, Sharing, Ticket
from netmotif_spark.engine.workspace import content_key
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.edges import OUTSIDE_ROWS, Induced, induce
from netmotif_spark.inputs.units import Population
from netmotif_spark.motifs.degrees import count_friends
from netmotif_spark.motifs.footprint import Footprint
from netmotif_spark.motifs.masking import NetworksAsked, mask_networks
from netmotif_spark.motifs.pool import (
    WORTH_THE_WHOLE,
    PartOfPool,
    Pool,
    everyone_in,
    listed_users,
    share_of_ends,
)
from netmotif_spark.motifs.stage import Motifs, Shape, as_motifs, motif_stage, note_counts
from netmotif_spark.spec.experiment import Spec


class GraphAsked(NamedTuple):
    spec: Spec
    edges: EdgeList
    population: Population
    recurs: bool  # Whether later nights will ask again, perhaps with more users

    @property
    def key(self) -> Hashable | None:
        """The same for the experiments that are on one graph, and whose networks a pool can hold."""
        spec = self.spec
        options = self.edges.options
        ignores_case = self.edges.table.ignores_case(str(options.src))
        if spec.hops > 1 or ignores_case or not self.population.has_common_keys:
            return None
        as_of_start = spec.start if spec.edges.time or spec.edges.events else None
        events = spec.events[spec.edges.events] if spec.edges.events else None
        # These keys only say what is made of the edges.
        read = options.model_copy(update={"min_match": 0, "strong_tie": None, "directed": False})
        return (
            read,
            spec.edges.where,
            spec.edges.directed and bool(events),
            events,
            as_of_start,
            spec.sampling,
        )


class GraphMade(NamedTuple):
    part: PartOfPool
    of_the_list: Ledger  # What was left out of the edge list, whoever the users are


def make_graphs(job: Job, asked: Sequence[GraphAsked]) -> list[GraphMade | None]:
    """Reads the edge list once for them all. None stands for a lone experiment that had better read its own.

    If later nights will ask again and the users are most of the graph, the pool is everyone in it, so that
    its motifs last as users arrive.
    """
    spec, edges, _, recurs = asked[0]
    populations = [request.population for request in asked]
    if len(asked) == 1 and not (recurs and asked[0].key):
        return [None]
    listed = listed_users(job, populations)
    share = share_of_ends(job, edges, listed) if recurs else 0.0
    has_all = share == 1 and not populations[0].unreached
    if len(asked) == 1 and (share < WORTH_THE_WHOLE or has_all):
        return [None]
    plain_ids = all(population.plain_ids for population in populations)
    users = listed.select("id", "key")
    if share >= WORTH_THE_WHOLE:
        users = by_place(job.root.spark, [users, everyone_in(job, edges, plain_ids)])
    job = replace(job, ledger=Ledger())
    pool = Pool.read(job, edges, users, plain_ids, spec.start, spec.sampling)
    sizes = [it.layout.units + (it.unreached.count if it.unreached else 0) for it in populations]
    counted = count_friends(job, pool.graph.induced, listed, sizes, spec.sampling)
    return [GraphMade(PartOfPool(pool, friends), job.ledger) for friends in counted]


def graph_among(job: Job, spec: Spec, edges: EdgeList, population: Population) -> Induced:
    """The edges between units, and a count of those that lead outside."""
    graph = induce(
        edges,
        population.frame,
        population.layout.units,
        job.scratch,
        job.ledger,
        ignore_case=population.ignores_case,
        plain_ids=population.plain_ids,
        start=spec.start,
        unreached=population.unreached.ids if population.unreached else None,
    )
    _account_for_the_boundary(job.ledger, spec, population, graph)
    return graph


def _account_for_the_boundary(ledger: Ledger, spec: Spec, population: Population, graph: Induced) -> None:
    outside = graph.outside
    ledger.counts["boundary_edges"] = outside.total if outside else 0
    if outside and population.unreached and spec.design.enrolled is None:
        note = (
            "friendship(s) are with users who are listed and were not exposed, so a launch is taken not to "
            "reach them. If those users were only not enrolled, set `design.enrolled`"
        )
        ledger.record("unreached_edges", outside.total - outside.reachable, note)


@dataclass(frozen=True)
class Graph:
    """An experiment's graph."""

    job: Job
    induced: Induced
    part: PartOfPool | None

    @classmethod
    def received(cls, ticket: Ticket[GraphAsked, GraphMade | None]) -> "Graph":
        """It leaves the same account in the job's ledger, whoever read the list."""
        job = ticket.job
        spec, edges, population, _ = ticket.request
        made = None
        with suppress(CannotShare, InputError):  # The fault may be in the edges of users who are not its own.
            made = ticket.reply()
        # If its users and the edges hardly match, its own reading says how.
        if made is None or not made.part.seems_matched(spec.edges.min_match):
            return cls(job, graph_among(job, spec, edges, population), None)
        part, of_the_list = made
        induced = part.induced(job, edges.options)
        job.ledger.counts |= of_the_list.counts
        job.ledger.notes += [note for note in of_the_list.notes if OUTSIDE_ROWS not in note]
        job.ledger.record("outside_edge_rows", induced.listed - induced.count, OUTSIDE_ROWS)
        _account_for_the_boundary(job.ledger, spec, population, induced)
        return cls(job, induced, part)

    def ask_for_networks(
        self, sharing: Sharing, assigned: Assigned, units: int, shape: Shape, footprint: Footprint
    ) -> Callable[[], Motifs]:
        """A function that gives its ego networks. One pass masks those of all in its pool who have asked."""
        job = self.job
        alone = partial(
            motif_stage, job, self.induced, assigned.frame, units, assigned.population_key, shape, footprint
        )
        if self.part is None:
            return alone
        asked = NetworksAsked(self.part, self.induced.options, shape, footprint)
        ticket = sharing.ask(job, mask_networks, self.part.pool, asked)

        def masked() -> Motifs:
            try:
                made = ticket.reply()
            except InputError:  # The pool may be too large for a block where its own graph is not.
                return alone()
            job.root.reused.extend(["motifs"] * made.was_reused)
            note_counts(made.counts, job.ledger)
            key = content_key(made.key, self.induced.content_key, assigned.population_key)
            return as_motifs(job, job.adopted(made.topology), made.counts, shape.hops, key)

        return masked
