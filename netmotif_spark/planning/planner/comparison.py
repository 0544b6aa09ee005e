"""Tries coins and a few numbers of clusters, chooses one, and checks it on the team's own values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.exposure.outcomes import prepare_outcomes
from netmotif_spark.exposure.survey import survey_units
from netmotif_spark.planning.before_launch import Unlaunched, cluster_those_with_friends
from netmotif_spark.planning.clustering import Clustering
from netmotif_spark.planning.planner.durations import DesignOutlook, Tried, outlooks_of
from netmotif_spark.planning.planner.holdout import choose_for_a_holdout, cluster_counts
from netmotif_spark.planning.planner.noise import Noise
from netmotif_spark.planning.planner.outlook import Forecast, Sensitivity
from netmotif_spark.planning.planner.past import Past
from netmotif_spark.planning.planner.rehearsal import Planted, Rehearsal
from netmotif_spark.planning.planner.stage import Rehearsable, Staged
from netmotif_spark.planning.planner.trust import Scored, score_draw
from netmotif_spark.results.wording import REASONS
from netmotif_spark.spec.design import Saturations
from netmotif_spark.spec.experiment import Spec

CLUSTER_COUNTS = (32, 128, 512, 2048)
CLUSTERS_BESIDE_COINS = {0.0: 0.25, 0.5: 0.5, 1.0: 0.25}
LEAST_CLUSTER_SIZE = 7
MANY_USERS = 1_000_000  # From which the fewest clusters are not tried
FEW_TRAPS = 0.25  # Of the designs that ship no more than this, the quickest is taken.
WORTH_CLUSTERS = 0.15  # The least by which clusters must lower the share of traps that ship
DRAWS_FOR_AN_OUTLOOK = (4, 24)  # The fewest and the most
DRAWS_FOR_TRUST = (20, 200)
WORK_FOR_AN_OUTLOOK = 4e6  # In users and edges, times metrics
WORK_FOR_TRUST = 3e7


@dataclass(frozen=True)
class Compared:
    lift: float
    past: Past | None
    designs: list[DesignOutlook]
    checked: DesignOutlook  # The recommended design, or else the nearest to being of use
    with_nothing: Scored
    with_the_lift: Scored
    grows_with_days: bool  # Whether any metric is from events
    left_out: list[str]  # A sentence for each metric that could not be planned, and for any days
    # With an audience: that on the units' own totals, under Bernoulli randomization
    plain_test: DesignOutlook | None = None


def compare_designs(
    job: Job, unlaunched: Unlaunched, lift: float, counts: Sequence[int], redraws: int | None
) -> Compared:
    """`counts` are the numbers of clusters to try, if not the usual ones."""
    spec = unlaunched.spec
    users = Rehearsable.read(job, unlaunched)
    with job.progress.stage("coins"):
        by_bernoulli = users.under(None)
        planted, noise, left_out = _plannable(spec, lift, users.past, by_bernoulli)
        planted = (
            Rehearsal(by_bernoulli.contrast, planted).with_traps_that_cancel(by_bernoulli.blocks).metrics
        )
        draws = partial(_draws_for, users, planted)
        of_bernoulli = _sensitivities(by_bernoulli, planted, draws(WORK_FOR_AN_OUTLOOK, DRAWS_FOR_AN_OUTLOOK))
    if missing := [it.metric.name for it in planted if it.metric.name not in of_bernoulli]:
        raise InputError(f"The days before `start` give no interval for {missing[0]!r}. Plan without it.")

    def foretold(
        clusters: int | None,
        edges_cut: float,
        own: dict[str, list[Sensitivity]],
        saturations: Saturations | None,
    ) -> Tried:
        def forecast(left_out: int | None) -> Forecast:
            means, of_coins = (_means(it, left_out) for it in (own, of_bernoulli))
            return Forecast(planted, noise, means, of_coins, spec.confidence, len(users.shares) - 1)

        without_each = list(map(forecast, range(min(map(len, own.values())))))
        return Tried(clusters, edges_cut, forecast(None), without_each, saturations)

    tried = [foretold(None, 1.0, of_bernoulli, None)]
    stages = [by_bernoulli]
    for count, variations in _designs_to_try(unlaunched, counts, users.of_friends.count()).items():
        with job.progress.stage(f"{count} clusters"):
            made = cluster_those_with_friends(job, users.graph, Clustering(count, spec.seed))
            for saturations in variations:
                staged = users.under(made.labels, saturations=saturations)
                own = _sensitivities(staged, planted, draws(WORK_FOR_AN_OUTLOOK, DRAWS_FOR_AN_OUTLOOK))
                if own.keys() != of_bernoulli.keys():
                    left_out.append(f"{count:,} clusters are too few to give an interval.")
                    break
                tried.append(foretold(count, made.edges_cut, own, saturations))
                stages.append(staged)

    outlooks = outlooks_of(tried)
    best = choose_for_a_holdout(outlooks, users.shares[0]) if unlaunched.is_holdout else choose(outlooks)
    staged = stages[outlooks.index(best)]
    with job.progress.stage("redraws"):
        score = partial(score_draw, Rehearsal(staged.contrast, planted))
        scores = staged.each_draw(score, redraws or draws(WORK_FOR_TRUST, DRAWS_FOR_TRUST))
    with_nothing, with_the_lift = map(Scored.total, zip(*scores, strict=True))
    designs = [replace(it, recommended=it is best and it.days is not None) for it in outlooks]
    grows = tried[0].forecast.grows_with_days
    return Compared(lift, users.past, designs, best, with_nothing, with_the_lift, grows, left_out)


def _designs_to_try(
    unlaunched: Unlaunched, counts: Sequence[int], users: int
) -> dict[int, list[Saturations | None]]:
    """By the number of clusters: None for whole clusters, and then any saturations to try them under."""
    shares = list(unlaunched.shares.values())
    if unlaunched.is_holdout:
        return {count: [None] for count in counts or cluster_counts(shares[0], users // LEAST_CLUSTER_SIZE)}
    designs: dict[int, list[Saturations | None]] = {count: [None] for count in counts or usual_counts(users)}
    if unlaunched.saturations:
        return {count: [None, unlaunched.saturations] for count in designs}
    if designs and not counts and shares == [0.5, 0.5]:
        designs[list(designs)[len(designs) // 2]].append(CLUSTERS_BESIDE_COINS)
    return designs


def choose(designs: Sequence[DesignOutlook]) -> DesignOutlook:
    """The quickest that ships few traps, or else the one that ships fewest. Coins come first in the list."""
    in_time = [design for design in designs if design.days]
    if not in_time:
        return max(designs, key=lambda it: it.ships_winner - it.ships_trap)
    if safe := [it for it in in_time if it.ships_trap <= FEW_TRAPS]:
        return min(safe, key=lambda it: (it.days, it.ships_trap - it.ships_winner))
    safest = min(in_time, key=lambda it: it.ships_trap)
    bernoulli = designs[0]
    return (
        bernoulli if bernoulli.days and bernoulli.ships_trap - safest.ships_trap < WORTH_CLUSTERS else safest
    )


def usual_counts(users: int) -> list[int]:
    """Lists the numbers of clusters to try, for so many users with a friend."""
    counts = CLUSTER_COUNTS[1:] if users >= MANY_USERS else CLUSTER_COUNTS[:-1]
    return [count for count in counts if count * LEAST_CLUSTER_SIZE <= users]


def _draws_for(users: Rehearsable, planted: list[Planted], work: float, limits: tuple[int, int]) -> int:
    """As many as the work allows. It follows from the data, so that a plan can be repeated."""
    copies = sum(2 if it.lift else 1 for it in planted)
    each = (users.layout.units + users.graph.induced.count / 5) * (1 + copies) * (len(users.shares) - 1)
    return int(np.clip(work // each, *limits))


def _plannable(
    spec: Spec, lift: float, past: Past | None, staged: Staged
) -> tuple[list[Planted], dict[str, Noise], list[str]]:
    """The goals and guardrails that the past has values for, their noise, and why any other is left out."""
    contrast = staged.contrast
    read = prepare_outcomes(staged.blocks, contrast, survey_units(staged.blocks, contrast))
    outcomes = {it.name: it for it in read}
    planted = []
    noise = {}
    left_out = past.notes if past else []
    for metric in (metric for metric in spec.metrics if metric.role != "neither"):
        outcome = outcomes[metric.name]
        mean = outcome.typical[0] / outcome.typical[1]
        if outcome.status != "ok" or not mean:
            cause = REASONS["zero_control_mean" if outcome.status == "ok" else outcome.status]
            left_out.append(f"{metric.name} is left out of the plan, because before the launch {cause}.")
            continue
        gain = metric.sign * np.sign(mean) * lift if metric.role == "goal" else 0.0
        planted.append(Planted(metric, outcome, tuple(spec.pre_columns(metric)), float(gain)))
        noise[metric.name] = Noise.of(metric, spec, past, outcomes)
    if not any(it.lift for it in planted):
        raise InputError(" ".join(["A plan needs a goal with values from before the launch.", *left_out]))
    return planted, noise, left_out


def _sensitivities(staged: Staged, planted: list[Planted], draws: int) -> dict[str, list[Sensitivity]]:
    """Each draw's, for the metrics that had an interval in two or more.

    They are of the variant with the smallest share, which takes longest.
    """
    rehearsal = Rehearsal(staged.contrast, planted)
    found = staged.each_draw(
        lambda blocks, number: rehearsal.draw(blocks, ("nothing", "trap"), number), draws
    )
    assert rehearsal.design.shares is not None
    variant = staged.contrast.layout.arms[1 + int(np.argmin(rehearsal.design.shares[1:]))]
    by_metric = {it.metric.name: [Sensitivity.of(it, draw, variant) for draw in found] for it in planted}
    known = {name: list(filter(None, own)) for name, own in by_metric.items()}
    return {name: own for name, own in known.items() if len(own) > 1}


def _means(by_metric: dict[str, list[Sensitivity]], left_out: int | None) -> dict[str, Sensitivity]:
    return {
        name: Sensitivity.mean([draw for at, draw in enumerate(draws) if at != left_out])
        for name, draws in by_metric.items()
    }
