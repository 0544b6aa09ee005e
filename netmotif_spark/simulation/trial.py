"""One simulated experiment, analysed in this process by the product's own statistics."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from netmotif_spark.blocks.egos import Egos, Members
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.topology import Topology
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.looks import Look
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.designs.ramp.design import RampedBernoulli
from netmotif_spark.inference.checks import outside_friends
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.metrics.surroundings import averaged_columns, surroundings
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Estimate, Finding
from netmotif_spark.run.analysis import analyze_blocks
from netmotif_spark.simulation.decision_scores import decision_logs, past_effects
from netmotif_spark.simulation.designs import DESIGNS
from netmotif_spark.simulation.log_blocks import log_findings
from netmotif_spark.simulation.ramps import RampDraw
from netmotif_spark.simulation.rivals import chin, snipe
from netmotif_spark.simulation.scoring import (
    Score,
    Truths,
    alarms,
    score_estimate,
    score_verdict,
    with_third_parties,
)
from netmotif_spark.simulation.thresholds import threshold_scores
from netmotif_spark.simulation.world import World
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric


class SimulatedNight(NamedTuple):
    findings: Findings
    look: Look | None
    truths: Truths  # Only those of the last night are read.
    rivals: list[Estimate]
    analyse_again: Callable[[], Findings]  # Until the next night is drawn


@dataclass(frozen=True)
class Trial:
    world: World
    keys: np.ndarray  # [node of the world], ascending
    topology: list[Topology]  # Of the enrolled units
    method: Method

    @cached_property
    def design(self) -> Randomization:
        scenario = self.world.scenario
        shares = None if scenario.design == "unequal" else scenario.shares
        equal_propensities = scenario.design not in ("unequal", "stratified", "replicates")
        return DESIGNS[scenario.design].randomization(shares, scenario.clustered, equal_propensities)

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """The columns of `Members` but the arm, for every node. None depends on the assignment drawn."""
        world = self.world
        members = {
            "rand_unit": states(world.cluster, 0, Stream.DRAW).view(np.int64),
            "propensity": world.propensity,
        }
        members["levels"] = np.tile(world.x.astype(np.int8)[:, None], len(self.method.neighbor_attributes))
        random = np.random.default_rng([self.method.seed, 3])
        return members | DESIGNS[world.scenario.design].columns(world, self.method.replicates + 1, random)

    def run(self, seed: int, run: int) -> Iterator[Score]:
        """Draws one experiment, analyses it and scores all that it said."""
        world = self.world
        logs = decision_logs(world.scenario, self.method)
        for night in self.nights(seed, run):
            for log in logs:
                log.add_night(night.findings, night.look)
        findings = night.findings
        truths = night.truths
        for log in logs:
            yield from log.scores(truths)
        if world.scenario.history:
            yield from past_effects(findings, run)
        misfit = {
            (check.metric, check.variant): not check.passed
            for check in findings.checks
            if check.check == "model_fit"
        }
        for it in [*findings.estimates, *night.rivals]:
            if not it.segment and (it.metric, it.variant, it.estimand) in truths:
                flagged = misfit.get((it.metric, it.variant)) if it.estimator == "adjusted" else None
                yield score_estimate(it, truths[it.metric, it.variant, it.estimand], flagged)
        yield from with_third_parties(findings, truths)
        for verdict in findings.verdicts:
            naive = findings.about(verdict.metric, verdict.variant).pick("naive")
            yield score_verdict(verdict, naive, truths[verdict.metric, verdict.variant, "tau"])
        yield from alarms(findings)
        if world.scenario.thresholds:
            yield from threshold_scores(
                world.scenario, self.method, findings, night.analyse_again, night.look, truths
            )

    def nights(self, seed: int, run: int) -> Iterator[SimulatedNight]:
        """Each night on which one drawn experiment is read."""
        random = np.random.default_rng([seed, 4, run])
        self.world.redraw_noise(random)
        return self._ramp_nights(random) if self.world.scenario.phases else self._plain_nights(random)

    def _plain_nights(self, random: np.random.Generator) -> Iterator[SimulatedNight]:
        world = self.world
        arm = world.assign(random)
        seed = int(random.integers(2**62))
        nights = world.scenario.nights
        for night in range(world.scenario.first_look, nights + 1) if nights else [1]:
            world.elapsed = night / (nights or 1)
            look = Look(night, nights) if nights else None
            numbers = world.columns(arm) | {"x": world.x, "sessions": world.sessions}
            analyse = partial(
                self.analyze, Members(arm=arm, **self.members), numbers, self.design, seed, look
            )
            findings = analyse()
            if look and not look.is_over:
                yield SimulatedNight(findings, look, {}, [], analyse)
            else:
                yield SimulatedNight(
                    findings, look, self._truths(self._launched), self._rivals(arm, numbers), analyse
                )

    def _ramp_nights(self, random: np.random.Generator) -> Iterator[SimulatedNight]:
        world = self.world
        draw = RampDraw.of(self.world, random)
        seed = int(random.integers(2**62))
        scenario = world.scenario
        daily = {name: draw.daily(name, random) for name in scenario.metrics}
        truths = self._truths(lambda arm: {name: draw.launched(name, arm) for name in daily})
        for night in range(scenario.first_look, draw.days + 1) if scenario.every_night else [draw.days]:
            ramp = draw.ramp(night)
            enrolled = scenario.ever_enrolled if ramp.grows else None
            design = RampedBernoulli.of(ramp, scenario.clustered, enrolled)
            members = Members(
                arm=np.maximum(draw.arms[:, ramp.named], 0),
                entry=draw.entry,
                joined=draw.joined,
                phase_arms=draw.arms[:, ramp.phases] if ramp.moves else None,
                **self.members,
            )
            numbers = draw.columns(daily, ramp) | {"x": world.x, "sessions": world.sessions}
            look = Look(night, draw.days) if scenario.every_night else None
            analyse = partial(self.analyze, members, numbers, design, seed, look)
            yield SimulatedNight(analyse(), look, truths, [], analyse)

    def analyze(
        self,
        members: Members,
        numbers: dict[str, np.ndarray],
        design: Randomization,
        seed: int,
        look: Look | None,
    ) -> Findings:
        """From the users' columns, as the readers would have made them."""
        world = self.world
        enrolled = self.world.enrolled
        if design.clustered:
            pre = {name: numbers[name] for name in averaged_columns(self.method)}
            numbers = numbers | surroundings(pre, world.cluster, world.graph.adjacency, enrolled)
        values = np.column_stack([world.x, *numbers.values()])
        outside = (world.graph.adjacency @ ~enrolled).astype(np.int64)
        blocks = []
        for topology in self.topology:
            nodes = np.searchsorted(self.keys, topology.member)
            blocks.append(
                Egos(topology, members.take(nodes), values[nodes[topology.own]], outside[nodes[topology.own]])
            )
        arms = tuple(map(str, range(world.scenario.variants + 1)))
        layout = Layout(int(enrolled.sum()), arms, tuple(numbers), {"x": ("0", "1")})
        boundary = int(outside[enrolled].sum())
        checks: list[Finding] = [
            outside_friends(
                int(world.degree[enrolled].sum() - boundary) // 2,
                boundary,
                self.method.launch,
                design.enrolled,
            )
        ]
        method = self.method.model_copy(update={"seed": seed})
        pairs = None
        if world.scenario.needs_log:
            pairs, coverage = log_findings(world, method, members, values)
            checks += coverage
        return analyze_blocks(LocalBlocks(blocks), method, layout, design, checks, look, pairs=pairs)

    def _rivals(self, arm: np.ndarray, numbers: dict[str, np.ndarray]) -> list[Estimate]:
        world = self.world
        scenario = self.world.scenario
        rows = []
        for metric in self.method.metrics:
            if (
                scenario.variants == 1
                and scenario.enrolled == 1
                and not (metric.denominator or metric.quantile)
            ):
                y = numbers[metric.numerator]
                rivals: dict[EstimatorName, float] = {"chin": chin(world.graph, arm, y)}
                if scenario.design in ("bernoulli", "unequal"):
                    rivals["snipe"] = snipe(world.graph, arm, y, world.propensity)
                for name, value in rivals.items():
                    rows.append(
                        Estimate(
                            metric=metric.name, variant="1", estimator=name, estimand="tau", estimate=value
                        )
                    )
        return rows

    def _launched(self, arm: int) -> dict[str, np.ndarray]:
        world = self.world
        columns = world.columns(arm * (world.enrolled | (self.method.launch == "everyone")))
        return columns | {"x": world.x, "sessions": world.sessions}

    def _truths(self, launched: Callable[[int], dict[str, np.ndarray]]) -> Truths:
        """Over the enrolled units. `launched` gives their columns with everyone in an arm."""
        world = self.world
        by_arm = [launched(arm) for arm in range(world.scenario.variants + 1)]

        def summary(metric: Metric, columns: dict[str, np.ndarray]) -> float:
            top, *bottom = (columns[part][world.enrolled] for part in metric.parts)
            if metric.quantile:
                return float(np.quantile(top, metric.quantile))
            return float(top.mean() / (bottom[0].mean() if bottom else 1))

        truths: dict[tuple[str | None, str | None, str], float] = {}
        for metric in self.method.metrics:
            control, *treated = (summary(metric, columns) for columns in by_arm)
            for variant, mean in enumerate(treated, 1):
                truths[metric.name, str(variant), "tau"] = mean - control
                truths[metric.name, str(variant), "lift"] = mean / control - 1 if control else np.nan
        return truths
