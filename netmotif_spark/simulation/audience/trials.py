"""One simulated experiment on an audience, through the pipeline's own array code, and its scores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from netmotif_spark.blocks.audience import (
    Amount,
    AudienceBlock,
    AudienceLayout,
    DealingRows,
    Lots,
    MemberRows,
    Roster,
    TableDealings,
    TieRows,
    gather_audience,
)
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.records import Record
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.estimators.audience.estimation import estimate_for_audience
from netmotif_spark.results.evidence import Nouns
from netmotif_spark.results.findings import Findings
from netmotif_spark.simulation.audience.planting import METRIC, NOT_ENROLLED, PlantedWorld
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
    def layout(self) -> AudienceLayout:
        scenario = self.world.scenario
        members = Layout(self.world.log.members, scenario.arms, (METRIC, METHOD.metrics[0].before))
        return AudienceLayout(members, AMOUNTS, scenario.shares)

    def block(self, arm: np.ndarray) -> AudienceBlock:
        """The whole experiment under these arms of the units. Nothing else differs by draw."""
        block = self._untreated
        amounts = self.world.amounts(arm)
        member, dealing, first_unit = self._places
        values = block.members.values.copy()
        values[:, self.layout.members.place(METRIC)] = np.bincount(member, amounts, len(values))
        by_dealing = block.amounts.copy()
        by_dealing[:, AMOUNTS.index(Amount("value", METRIC))] = np.bincount(dealing, amounts, len(by_dealing))

        def drawn(lots: Lots) -> Lots:
            return replace(lots, arm=arm[first_unit[lots.key].to_numpy()].astype(np.int8))

        return replace(
            block,
            members=replace(block.members, values=values),
            lots=drawn(block.lots),
            amounts=by_dealing,
            roster=replace(block.roster, lots=drawn(block.roster.lots)),
        )

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray, pd.Series]:
        """Each event's member and dealing in the block, and one unit of each lot, by its key."""
        block = self._untreated
        lot_keys = self.world.lot * SCATTER
        events = self.world.log.window
        member = pd.Index(block.members.key).get_indexer(events.member * SCATTER)
        lot = pd.Index(block.lots.key).get_indexer(lot_keys[events.unit])  # -1 is OUTSIDE.
        dealings = pd.MultiIndex.from_arrays([block.dealings.member, block.dealings.lot])
        first_unit = pd.Series(np.arange(len(lot_keys))).groupby(lot_keys).min()
        return member, dealings.get_indexer(pd.MultiIndex.from_arrays([member, lot])), first_unit

    @cached_property
    def _untreated(self) -> AudienceBlock:
        world = self.world
        log = world.log
        arm = np.where(world.is_enrolled[world.lot], 0, NOT_ENROLLED)
        amounts = log.window.amount

        def lots_of(unit: np.ndarray) -> Lots:
            return Lots(world.lot[unit] * SCATTER, arm[unit].astype(np.int8))

        def dealings(member: np.ndarray, unit: np.ndarray, amount: np.ndarray, places: list[int]) -> Record:
            counted = np.column_stack([np.ones(len(amount)), amount])
            return TableDealings(
                DealingRows(member * SCATTER, lots_of(unit), member, counted), np.array(places)
            )

        totals = [np.bincount(log.window.member, amounts, log.members)]
        totals.append(np.bincount(log.earlier.member, log.earlier.amount, log.members))
        ties, weights = log.graph
        _, first_unit, units = np.unique(world.lot, return_index=True, return_counts=True)
        roster = Roster(lots_of(first_unit), units).take(np.flatnonzero(arm[first_unit] != NOT_ENROLLED))
        messages = [
            MemberRows(np.arange(log.members) * SCATTER, np.column_stack(totals)),
            TieRows(ties[:, 0] * SCATTER, ties[:, 1], lots_of(ties[:, 1]), weights),
            dealings(log.window.member, log.window.unit, amounts, [0, 2]),
            dealings(*log.earlier, [1, 3]),
            roster,
        ]
        return gather_audience(self.layout, messages, 0)

    def findings(self, arm: np.ndarray) -> Findings:
        """With the verdicts and decisions."""
        nouns = Nouns(members="members", units="units", is_clustered=self.world.scenario.clustered)
        found = estimate_for_audience(LocalBlocks([self.block(arm)]), METHOD, self.layout, nouns)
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
