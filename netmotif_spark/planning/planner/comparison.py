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
from netmotif_spark.planning.planner.noise import Noise
from netmotif_spark.planning.planner.outlook import MOST_DAYS, Forecast, Sensitivity
from netmotif_spark.planning.planner.past import Past
from netmotif_spark.planning.planner.rehearsal import Planted, Rehearsal
from netmotif_spark.planning.planner.stage import Rehearsable, Staged
from netmotif_spark.planning.planner.trust import Scored, score_draw
from netmotif_spark.results.wording import REASONS
from netmotif_spark.spec.experiment import Spec

CLUSTER_COUNTS = (32, 128, 512, 2048)
LEAST_CLUSTER_SIZE = 7
MANY_USERS = 1_000_000  # From which the fewest clusters are not tried
FEW_TRAPS = 0.25  # Of the designs that ship no more than this, the quickest is taken.
WORTH_CLUSTERS = 0.15  # The least by which clusters must lower the share of traps that ship
DRAWS_FOR_AN_OUTLOOK = (2, 16)  # The fewest and the most
DRAWS_FOR_TRUST = (20, 200)
WORK_FOR_AN_OUTLOOK = 3e6  # In users and edges, times metrics
WORK_FOR_TRUST = 3e7


@dataclass(frozen=True, kw_only=True)
class DesignOutlook:
    """A row of the plan. The rates are after `days`, or after the most that are tried if none would do."""

    design: str
    clusters: int | None
    edges_cut: float
    days: int | None
    days_for_goals: int | None
    days_for_guardrails: int | None
    ships_winner: float
    ships_trap: float
    recommended: bool = False
    days_by_metric: dict[str, int | None]
    least_lift: float | None  # If no duration would do: what the longest would show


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
    forecast = Forecast(planted, noise, of_bernoulli, of_bernoulli, spec.confidence, len(users.shares) - 1)
    tried = [(outlook_of(forecast, None, 1.0), by_bernoulli)]
    for count in counts or usual_counts(users.of_friends.count()):
        with job.progress.stage(f"{count} clusters"):
            made = cluster_those_with_friends(job, users.graph, Clustering(count, spec.seed))
            staged = users.under(made.labels)
            own = _sensitivities(staged, planted, draws(WORK_FOR_AN_OUTLOOK, DRAWS_FOR_AN_OUTLOOK))
        if own.keys() == of_bernoulli.keys():
            tried.append((outlook_of(replace(forecast, own=own), count, made.edges_cut), staged))
        else:
            left_out.append(f"{count:,} clusters are too few to give an interval.")

    best = choose([outlook for outlook, _ in tried])
    staged = next(staged for outlook, staged in tried if outlook is best)
    with job.progress.stage("redraws"):
        score = partial(score_draw, Rehearsal(staged.contrast, planted))
        scores = staged.each_draw(score, redraws or draws(WORK_FOR_TRUST, DRAWS_FOR_TRUST))
    with_nothing, with_the_lift = map(Scored.total, zip(*scores, strict=True))
    designs = [replace(it, recommended=it is best and it.days is not None) for it, _ in tried]
    grows = any(it.fresh for it in noise.values())
    return Compared(lift, users.past, designs, best, with_nothing, with_the_lift, grows, left_out)


def choose(designs: Sequence[DesignOutlook]) -> DesignOutlook:
    """The quickest that ships few traps, or else the one that ships fewest. Coins come first in the list."""
    in_time = [design for design in designs if design.days]
    if not in_time:
        return max(designs, key=lambda it: it.ships_winner - it.ships_trap)
    if safe := [it for it in in_time if it.ships_trap <= FEW_TRAPS]:
        return min(safe, key=lambda it: (it.days, it.ships_trap))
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


def _sensitivities(staged: Staged, planted: list[Planted], draws: int) -> dict[str, Sensitivity]:
    """Of the variant with the smallest share, which takes longest."""
    rehearsal = Rehearsal(staged.contrast, planted)
    found = staged.each_draw(
        lambda blocks, number: rehearsal.draw(blocks, ("nothing", "trap"), number), draws
    )
    assert rehearsal.design.shares is not None
    variant = staged.contrast.layout.arms[1 + int(np.argmin(rehearsal.design.shares[1:]))]
    return {it.metric.name: own for it in planted if (own := Sensitivity.of(it, found, variant))}


def outlook_of(forecast: Forecast, clusters: int | None, edges_cut: float) -> DesignOutlook:
    """One row of the plan."""
    days, by_metric = forecast.days_needed()
    ship_rates = forecast.ship_rates(days or MOST_DAYS)

    def for_all(role: str) -> int | None:
        needed = [by_metric[metric.metric.name] for metric in forecast.metrics if metric.metric.role == role]
        return None if None in needed else max(filter(None, needed), default=0)

    return DesignOutlook(
        design="cluster" if clusters else "bernoulli",
        clusters=clusters,
        edges_cut=edges_cut,
        days=days,
        days_for_goals=for_all("goal"),
        days_for_guardrails=for_all("guardrail"),
        ships_winner=ship_rates.winner,
        ships_trap=ship_rates.trap,
        days_by_metric=by_metric,
        least_lift=None if days else forecast.least_lift(MOST_DAYS),
    )
