"""One simulated experiment on an audience, through the pipeline's own array code, and its scores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.designs.bipartite import (
    Amount,
    BipartiteBlock,
    BipartiteLayout,
    DyadRows,
    EnrolledUnits,
    MemberRows,
    RandUnitArms,
    TableDyads,
    TieRows,
    gather_bipartite,
)
from netmotif_spark.estimators.bipartite.estimation import estimate_bipartite
from netmotif_spark.results.evidence import Nouns
from netmotif_spark.results.findings import Findings
from netmotif_spark.simulation.bipartite.planting import METRIC, NOT_ENROLLED, PlantedWorld
from netmotif_spark.simulation.decision_scores import DecisionLog
from netmotif_spark.simulation.scoring import Score, alarms, score_estimate, score_verdict
from netmotif_spark.spec.method import Method

TABLE = "events"
EARLIER_DAYS = 28
METHOD = Method.model_validate(
    {"metrics": [{"name": METRIC, "from": TABLE, "column": METRIC, "pre_days": EARLIER_DAYS}]}
)
AMOUNTS = (
    Amount("events", TABLE),
    Amount("earlier", TABLE),
    Amount("value", METRIC),
    Amount("before", METRIC),
)
SCATTER = np.int64(0x2545F4914F6CDD1D)  # Keys are hashes.


@dataclass(frozen=True)
class AudienceTrial:
    world: PlantedWorld

    @cached_property
    def layout(self) -> BipartiteLayout:
        scenario = self.world.scenario
        members = Layout(self.world.log.members, scenario.arms, (METRIC, METHOD.metrics[0].before))
        return BipartiteLayout(members, AMOUNTS, scenario.shares)

    def block(self, arm: np.ndarray) -> BipartiteBlock:
        """The whole experiment under these arms of the units. Nothing else differs by draw."""
        block = self._untreated
        amounts = self.world.amounts(arm)
        member, dyad, first_unit = self._places
        values = block.members.values.copy()
        values[:, self.layout.members.place(METRIC)] = np.bincount(member, amounts, len(values))
        by_dyad = block.amounts.copy()
        by_dyad[:, AMOUNTS.index(Amount("value", METRIC))] = np.bincount(dyad, amounts, len(by_dyad))

        def drawn(rand_units: RandUnitArms) -> RandUnitArms:
            return replace(rand_units, arm=arm[first_unit[rand_units.key].to_numpy()].astype(np.int8))

        return replace(
            block,
            members=replace(block.members, values=values),
            rand_units=drawn(block.rand_units),
            amounts=by_dyad,
            enrolled=replace(block.enrolled, rand_units=drawn(block.enrolled.rand_units)),
        )

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, pd.Series]:
        """Each event's member and dyad in the block, and one unit of each randomization unit, by its key."""
        block = self._untreated
        rand_unit_keys = self.world.rand_unit * SCATTER
        events = self.world.log.window
        member = pd.Index(block.members.key).get_indexer(events.member * SCATTER)
        rand_unit = pd.Index(block.rand_units.key).get_indexer(rand_unit_keys[events.unit])  # -1 is OUTSIDE.
        dyads = pd.MultiIndex.from_arrays([block.dyads.member, block.dyads.rand_unit])
        first_unit = pd.Series(np.arange(len(rand_unit_keys))).groupby(rand_unit_keys).min()
        return member, dyads.get_indexer(pd.MultiIndex.from_arrays([member, rand_unit])), first_unit

    @cached_property
    def _untreated(self) -> BipartiteBlock:
        world = self.world
        log = world.log
        arm = np.where(world.is_enrolled[world.rand_unit], 0, NOT_ENROLLED)
        amounts = log.window.amount

        def rand_units_of(unit: np.ndarray) -> RandUnitArms:
            return RandUnitArms(world.rand_unit[unit] * SCATTER, arm[unit].astype(np.int8))

        def dyads(member: np.ndarray, unit: np.ndarray, amount: np.ndarray, places: list[int]) -> Record:
            counted = np.column_stack([np.ones(len(amount)), amount])
            return TableDyads(
                DyadRows(member * SCATTER, rand_units_of(unit), member, counted), np.array(places)
            )

        totals = [np.bincount(log.window.member, amounts, log.members)]
        totals.append(np.bincount(log.earlier.member, log.earlier.amount, log.members))
        ties, weights = log.graph
        _, first_unit, units = np.unique(world.rand_unit, return_index=True, return_counts=True)
        enrolled = EnrolledUnits(rand_units_of(first_unit), units).take(
            np.flatnonzero(arm[first_unit] != NOT_ENROLLED)
        )
        messages = [
            MemberRows(np.arange(log.members) * SCATTER, np.column_stack(totals)),
            TieRows(ties[:, 0] * SCATTER, ties[:, 1], rand_units_of(ties[:, 1]), weights),
            dyads(log.window.member, log.window.unit, amounts, [0, 2]),
            dyads(*log.earlier, [1, 3]),
            enrolled,
        ]
        return gather_bipartite(self.layout, messages, 0)

    def findings(self, arm: np.ndarray) -> Findings:
        """With the verdicts and decisions."""
        nouns = Nouns(members="members", units="units", is_clustered=self.world.scenario.clustered)
        found = estimate_bipartite(LocalBlocks([self.block(arm)]), METHOD, self.layout, nouns)
        variants = self.layout.members.arms[1:]
        return Findings([*found, *conclude(found, METHOD.metrics, variants, METHOD.confidence, None)])

    def run(self, seed: int, number: int) -> Iterator[Score]:
        """Draws the arms afresh."""
        world = self.world
        findings = self.findings(world.draw(np.random.default_rng([seed, 5, number])))
        truths: dict[tuple[str | None, str | None, str], float] = {
            (METRIC, variant, estimand): value
            for arm, variant in enumerate(world.scenario.arms)
            for estimand, value in world.truth(arm).items()
        }
        for it in findings.estimates:
            if it.selected and (it.metric, it.variant, it.estimand) in truths:
                yield score_estimate(it, truths[it.metric, it.variant, it.estimand], None)
        for verdict in findings.verdicts:
            naive = findings.about(verdict.metric, verdict.variant).pick("naive")
            yield score_verdict(verdict, naive, truths[METRIC, verdict.variant, "tau"])
        yield from alarms(findings)
        decisions = DecisionLog("(all)", METHOD.metrics, METHOD.confidence, world.scenario.statements)
        decisions.add_night(findings, None)
        yield from decisions.scores(truths)
