"""A plan for an audience: coins and a few numbers of clusters, each drawn again on the days before `start`.

Nothing is stated about spillover, since the verdict itself counts what the units take from each other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyspark.sql import DataFrame

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.common.errors import InputError
from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.bipartite import UNNAMED, BipartiteBlock, BipartiteLayout, RandUnitArms
from netmotif_spark.engine.job import Job
from netmotif_spark.estimators.bipartite.estimation import estimate_bipartite
from netmotif_spark.estimators.bipartite.measures import measures_of
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.kernels.bits import Stream, uniform
from netmotif_spark.planning.before_launch import ID, Unlaunched
from netmotif_spark.planning.bipartite_graph import cluster_by_audience
from netmotif_spark.planning.clustering import Clustering
from netmotif_spark.planning.planner.comparison import Compared, choose, usual_counts
from netmotif_spark.planning.planner.durations import DesignOutlook, Tried, outlooks_of
from netmotif_spark.planning.planner.noise import Noise
from netmotif_spark.planning.planner.outlook import Forecast, Sensitivity
from netmotif_spark.planning.planner.past import Past
from netmotif_spark.planning.planner.rehearsal import Planted
from netmotif_spark.planning.planner.stage import MOST_BYTES_IN_A_TASK, Redrawable, in_clusters, with_arms
from netmotif_spark.planning.planner.trust import Scored
from netmotif_spark.results.evidence import Nouns
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Interval
from netmotif_spark.results.wording import REASONS
from netmotif_spark.run.bipartite import BipartiteEnrolment, BipartiteExperiment, nouns_of
from netmotif_spark.run.reading import Given, Tonight
from netmotif_spark.spec.experiment import Spec

DRAWS_FOR_AN_OUTLOOK = (2, 8)  # The fewest and the most
DRAWS_FOR_TRUST = (20, 200)
WORK_FOR_AN_OUTLOOK = 3e7  # In ties and events, times metrics
WORK_FOR_TRUST = 2e8
BYTES_PER_ROW = 50
DAYS_WORTH_CLUSTERS = 3
NO_INTERVAL = 1e4  # The variance of a lift in a draw that gives none


@dataclass(frozen=True)
class LaunchTotals(Record):
    sums: Added  # [(as it is, under a launch), column]


@dataclass(frozen=True)
class AudienceRehearsal:
    """Draws the arms again on the team's own values, and runs the product's own analysis."""

    spec: Spec
    layout: BipartiteLayout
    nouns: Nouns
    planted: Sequence[Planted]

    def draw(self, blocks: Blocks[BipartiteBlock], number: int, with_the_lift: bool = False) -> Findings:
        """The estimates. The lift is planted in the members' values alone, so the plain test is not read."""
        drawn = blocks.within(f"planted-{with_the_lift}").checkpoint(
            "drawn", partial(self._drawn, number, with_the_lift)
        )
        return estimate_bipartite(drawn, self.spec, self.layout, self.nouns)

    def _drawn(self, number: int, with_the_lift: bool, block: BipartiteBlock) -> BipartiteBlock:
        def redrawn(rand_units: RandUnitArms) -> RandUnitArms:
            draws = uniform(rand_units.key, self.spec.seed + number, Stream.DRAW)
            return replace(
                rand_units, arm=np.searchsorted(np.cumsum(self.layout.shares)[:-1], draws).astype(np.int8)
            )

        block = replace(
            block,
            rand_units=redrawn(block.rand_units),
            enrolled=replace(block.enrolled, rand_units=redrawn(block.enrolled.rand_units)),
        )
        if not with_the_lift:
            return block
        values = self._lifted(block, block.rand_units.arm > 0, outsiders_too=False)
        return replace(block, members=replace(block.members, values=values))

    def _lifted(self, block: BipartiteBlock, is_treated: np.ndarray, outsiders_too: bool) -> np.ndarray:
        """Each goal grows with the share of a member's events, or else of their ties, that is treated."""
        count = len(block.members.key)
        share = block.tie_matrix(weighted=True) @ is_treated + outsiders_too * block.outside_share
        if self.layout.amounts:
            events = block.amounts[:, 0]
            # UNNAMED and OUTSIDE count from the end.
            by_rand_unit = np.append(is_treated, [False, outsiders_too])
            treated, named = (
                np.bincount(block.dyads.member, events * it, count)
                for it in (by_rand_unit[block.dyads.rand_unit], block.dyads.rand_unit != UNNAMED)
            )
            share = np.where(named > 0, ratio(treated, named), share)
        values = block.members.values.copy()
        for column, lift in {it.outcome.numerator: it.lift for it in self.planted if it.lift}.items():
            values[:, column] *= 1 + lift * share
        return values

    def _totals(self, block: BipartiteBlock) -> LaunchTotals:
        launched = self._lifted(
            block, np.ones(len(block.rand_units.key), bool), self.spec.launch == "everyone"
        )
        return LaunchTotals(np.nansum([block.members.values, launched], axis=1))

    def true_lifts(self, blocks: Blocks[BipartiteBlock]) -> dict[str, float]:
        """Of a launch with the lift planted, by metric."""
        before, after = blocks.reduce(self._totals).sums
        growth = ratio(after, before, 1.0)
        return {
            it.metric.name: growth[it.outcome.numerator]
            / (1 if it.outcome.denominator is None else growth[it.outcome.denominator])
            - 1
            for it in self.planted
        }

    def scores(
        self, lifts: dict[str, float], blocks: Blocks[BipartiteBlock], number: int
    ) -> tuple[Scored, Scored]:
        """With nothing planted, and with the lift."""
        nothing = self._scored(self.draw(blocks, number), dict.fromkeys(lifts, 0.0))
        return nothing, self._scored(self.draw(blocks, number, with_the_lift=True), lifts)

    def _scored(self, findings: Findings, lifts: dict[str, float]) -> Scored:
        metrics = [it.metric.model_copy(update={"spillover": "any"}) for it in self.planted]
        concluded = conclude(findings, metrics, self.layout.members.arms[1:], self.spec.confidence, None)
        false = 0
        for verdict in concluded.verdicts:
            if verdict.lift_lower is not None and verdict.lift_upper is not None:
                claimed = asserted(verdict.claim, Interval(0.0, verdict.lift_lower, verdict.lift_upper))
                false += not claimed.holds(lifts[str(verdict.metric)])
        actions = [decision.decision for decision in concluded.decisions]
        return Scored(
            len(actions), actions.count("ship"), actions.count("roll_back"), len(concluded.verdicts), false
        )


def compare_bipartite(
    job: Job, unlaunched: Unlaunched, lift: float, counts: Sequence[int], redraws: int | None
) -> Compared:
    """Compares the designs for an audience, as `compare_designs` does for a network.

    A design's `edges_cut` is the randomization units that a member is tied to, over their ties.
    """
    with job.progress.stage("inputs"), blaming(unlaunched.units):
        past = Past.of(job, unlaunched.spec, unlaunched.today)
        spec = past.as_experiment(unlaunched.spec) if past else unlaunched.spec
        spec = spec.model_copy(update={"segments": ()})
        last_day = past.last_day if past else unlaunched.today
        given = Given(units=with_arms(job, unlaunched))
        read = BipartiteEnrolment.of(job, spec, last_day, given, Tonight.alone()).both_sides()
    job.ledger.notes[:] = [*unlaunched.notes, *(note for note in job.ledger.notes if ID not in note)]
    shares = tuple(unlaunched.shares.values())
    rows = read.sides.ties.count + sum(table.events.size for table in read.sides.tables)

    def draws_for(work: float, limits: tuple[int, int]) -> int:
        return int(np.clip(work // (rows * len(spec.metrics)), *limits))

    with job.progress.stage("coins"):
        by_bernoulli, layout = _staged(job, read, None, shares, rows)
        planted, left_out = _plannable(by_bernoulli, unlaunched.spec, spec, layout, lift)
        rehearsal = AudienceRehearsal(spec, layout, nouns_of(spec), planted)
        of_bernoulli = by_bernoulli.each_draw(
            rehearsal.draw, draws_for(WORK_FOR_AN_OUTLOOK, DRAWS_FOR_AN_OUTLOOK)
        )
    variant = layout.members.arms[1 + int(np.argmin(shares[1:]))]
    foresee = partial(_forecast, unlaunched.spec, past, planted, spec, variant)

    def foretold(
        clusters: int | None, apart: float, draws: list[Findings], estimator: EstimatorName
    ) -> Tried:
        others = [foresee([*draws[:at], *draws[at + 1 :]], estimator) for at in range(len(draws))]
        return Tried(clusters, apart, foresee(draws, estimator), others)

    tried = [foretold(None, 1.0, of_bernoulli, "debiased")]
    stages: dict[int | None, Redrawable[BipartiteBlock]] = {None: by_bernoulli}
    ties = read.sides.ties.rows.where("is_inside")
    for count in counts or usual_counts(ties.select("unit").distinct().count()):
        with job.progress.stage(f"{count} clusters"):
            made, quality = cluster_by_audience(job, ties, Clustering(count, spec.seed))
            staged, _ = _staged(job, read, made.labels, shares, rows)
            found = staged.each_draw(rehearsal.draw, draws_for(WORK_FOR_AN_OUTLOOK, DRAWS_FOR_AN_OUTLOOK))
        kept_apart = quality["clusters_per_member"] / quality["units_per_member"]
        tried.append(foretold(count, kept_apart, found, "debiased"))
        stages[count] = staged

    outlooks = outlooks_of(tried)
    best = _quickest(outlooks)
    staged = stages[best.clusters]
    with job.progress.stage("redraws"):
        kept = {name for it in planted for name in (it.metric.name, *it.metric.parts)}
        fewer = replace(
            rehearsal,
            spec=spec.model_copy(
                update={"metrics": tuple(metric for metric in spec.metrics if metric.name in kept)}
            ),
        )
        score = partial(fewer.scores, rehearsal.true_lifts(staged.blocks))
        scores = staged.each_draw(score, redraws or draws_for(WORK_FOR_TRUST, DRAWS_FOR_TRUST))
    with_nothing, with_the_lift = map(Scored.total, zip(*scores, strict=True))
    designs = [replace(it, recommended=it is best and it.days is not None) for it in outlooks]
    grows = tried[0].forecast.grows_with_days
    has_plain = all(of_bernoulli[0].about(it.metric.name, variant).pick("naive") for it in planted)
    plain = outlooks_of([foretold(None, 1.0, of_bernoulli, "naive")])[0] if has_plain else None
    left_out += past.notes if past else []
    return Compared(lift, past, designs, best, with_nothing, with_the_lift, grows, left_out, plain)


def _quickest(designs: list[DesignOutlook]) -> DesignOutlook:
    """No design ships many traps, so clusters must save days. Coins come first in the list."""
    in_time = [design for design in designs if design.days]
    if not in_time:
        return choose(designs)
    quickest = min(in_time, key=lambda it: it.days or 0)
    bernoulli = designs[0]
    return (
        bernoulli
        if bernoulli.days and bernoulli.days - (quickest.days or 0) < DAYS_WORTH_CLUSTERS
        else quickest
    )


def _staged(
    job: Job, read: BipartiteExperiment, clusters: DataFrame | None, shares: tuple[float, ...], rows: int
) -> tuple[Redrawable[BipartiteBlock], BipartiteLayout]:
    frame = read.assigned.frame
    if clusters is not None:
        frame = job.scratch.materialize(in_clusters(frame, clusters, read.sides.units.layout.units))
    blocks, layout = read.sides.blocks(job, frame, Bernoulli(shares, clusters is not None), shares)
    return Redrawable(job, blocks, rows * BYTES_PER_ROW <= MOST_BYTES_IN_A_TASK), layout


def _plannable(
    staged: Redrawable[BipartiteBlock], asked: Spec, spec: Spec, layout: BipartiteLayout, lift: float
) -> tuple[list[Planted], list[str]]:
    """The goals and guardrails that the past has values for, and why any other is left out."""
    outcomes = {it.outcome.name: it.outcome for it in reversed(measures_of(staged.blocks, spec, layout))}
    planted = []
    left_out = []
    for metric in (metric for metric in asked.metrics if metric.role != "neither"):
        outcome = outcomes[metric.name]
        if outcome.status != "ok":
            left_out.append(
                f"{metric.name} is left out of the plan, because before the launch {REASONS[outcome.status]}."
            )
            continue
        is_negative = outcome.covariates.mean[outcome.numerator] < 0
        gain = metric.sign * (-lift if is_negative else lift) if metric.role == "goal" else 0.0
        planted.append(Planted(metric, outcome, (), gain))
    if not any(it.lift for it in planted):
        raise InputError(" ".join(["A plan needs a goal with values from before the launch.", *left_out]))
    return planted, left_out


def _forecast(
    asked: Spec,
    past: Past | None,
    planted: list[Planted],
    spec: Spec,
    variant: str,
    draws: Sequence[Findings],
    estimator: EstimatorName,
) -> Forecast:
    """From the draws' median error. A trap shows in full in the plain test, and not in the verdict."""
    own = {}
    for metric in spec.metrics:
        errors = [_error_of(draw, metric.name, variant, estimator) for draw in draws]
        variance, freedom = np.median(errors, axis=0)
        is_plain = estimator == "naive"
        total = np.nan if is_plain or variance >= NO_INTERVAL else float(variance)
        own[metric.name] = Sensitivity(float(variance), float(freedom), float(is_plain), 0.0, total)
    variances = {name: it.variance for name, it in own.items()}
    noise = {it.metric.name: Noise.from_variances(it.metric, asked, past, variances) for it in planted}
    own = {name: own[name] for name in noise}
    return Forecast(planted, noise, own, own, spec.confidence, len(spec.units.arms) - 1, is_stated=False)


def _error_of(draw: Findings, metric: str, variant: str, estimator: EstimatorName) -> tuple[float, float]:
    """The variance of the effect as a share of the metric's level, and its degrees of freedom."""
    found = draw.about(metric, variant)
    effect = found.pick(estimator)
    graph = found.along_the_graph
    if effect is None or graph is None or not (effect.std_error and graph.level):
        return NO_INTERVAL, 1.0
    return (effect.std_error / graph.level) ** 2, min(effect.freedom, 1e6)
