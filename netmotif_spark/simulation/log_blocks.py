"""A simulated log as `pairs` takes it, built in this process by the pipeline's own array code."""

from dataclasses import replace

import numpy as np

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.partners import (
    ALONE,
    AS_OWNER,
    FOR_OUTSIDER,
    WITH_OUTSIDER,
    Interactions,
    PairData,
    Users,
    gather_partners,
    pair_columns,
    route_events,
)
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.inference.checks import graph_coverage
from netmotif_spark.results.evidence import OffGraph
from netmotif_spark.results.records import Finding
from netmotif_spark.simulation.world import World
from netmotif_spark.spec.method import Method


def log_findings(
    world: World, method: Method, members: Members, values: np.ndarray
) -> tuple[PairData, list[Finding]]:
    """The blocks of partners, and how much of the window the graph covers."""
    log = world.log
    enrolled = world.enrolled
    assert log is not None
    kept = {name: it.kept(members.arm.astype(float)) for name, it in world.responses.items() if it.kept}
    columns = pair_columns([metric for metric in method.event_metrics if metric.name in kept])

    counted = log.is_between_two & enrolled[log.window].all(axis=1)
    shares = {name: float(log.is_on_graph[counted & own].mean()) for name, own in kept.items()}
    findings: list[Finding] = [OffGraph(metric=name, share=1 - share) for name, share in shares.items()]
    findings.append(graph_coverage("the log", min(shares.values())))
    if world.scenario.design == "replicates":
        return PairData(columns, None), findings

    other, owner = np.vstack([log.earlier, log.window]).T
    is_earlier = np.arange(len(owner)) < len(log.earlier)
    amounts = [
        is_earlier
        if column.kind in ("before", "earlier")
        else np.pad(kept[column.name], (len(log.earlier), 0))
        for column in columns
    ]
    role = np.select(
        [~enrolled[owner], ~enrolled[other], owner == other], [FOR_OUTSIDER, WITH_OUTSIDER, ALONE], AS_OWNER
    ).astype(np.int8)
    user = np.where(role == FOR_OUTSIDER, other, owner)
    partner = np.where(role == AS_OWNER, other, user)
    rows = np.flatnonzero(enrolled[user])

    segments = np.tile(world.x.astype(np.int8)[:, None], len(method.segments))
    users = Users(np.arange(log.users), replace(members, levels=segments))
    ends = users.take(user[rows]), users.take(partner[rows])
    messages: list[Users | Interactions] = [replace(users, values=values).take(np.flatnonzero(enrolled))]
    messages += [
        events for _, events in route_events(1, *ends, role[rows], [amount[rows] for amount in amounts])
    ]
    return PairData(columns, LocalBlocks([gather_partners(len(columns), messages, 0)])), findings
