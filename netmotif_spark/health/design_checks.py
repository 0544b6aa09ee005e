"""Checks of the assignment against the design that the spec declares."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from scipy.special import bdtr, bdtrc

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.designs.two_stage import TwoStage
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.intervals import two_sided
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check
from netmotif_spark.spec.fields import moment_text

LEAST_VARIANCE = 5  # On each side of a split, for the statistic to be near normal
NOTABLE_SWITCHERS = 0.01  # Of the users
HARMLESS_DROPPED = 0.001  # Of the users
STRAYS = 0.002  # The share of users that a stale cache may still put in a closed arm
UNLIKE = 0.05  # A difference in the logarithm of the friends' own number of friends


def _exact_p_values(counts: np.ndarray, drawn: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Twice the smaller binomial tail. A few strays are allowed where a share is zero."""
    too_many = np.where(counts, bdtrc(counts - 1, drawn, np.maximum(shares, STRAYS * (shares == 0))), 1.0)
    return 2 * np.minimum(bdtr(counts, drawn, shares), too_many)


def sample_ratio_by_stage(design: TwoStage, counts: np.ndarray) -> Check:
    """Tests the clusters at each saturation, and the users within them, for a sample ratio mismatch.

    `counts` is `[saturation, (clusters, users, treated users)]`.
    """
    clusters, users, treated = counts.T
    saturations = np.array(design.saturations)
    probabilities = np.array(design.probabilities)
    of_clusters = _exact_p_values(clusters, clusters.sum(), probabilities)
    in_smaller_arm = np.where(saturations > 0.5, users - treated, treated)
    of_users = _exact_p_values(in_smaller_arm, users, np.minimum(saturations, 1 - saturations))
    p = min(1.0, 2 * len(counts) * min(of_clusters.min(), of_users.min()))
    if of_clusters.min() <= of_users.min():
        at = of_clusters.argmin()
        expected = probabilities[at] * clusters.sum()
        seen = f"{clusters[at]:,} of {clusters.sum():,} clusters drew it"
    else:
        at = of_users.argmin()
        expected = saturations[at] * users[at]
        seen = f"{treated[at]:,} of its {users[at]:,} users are treated"
    detail = (
        f"Of the saturations, {saturations[at]:g} fits least: {seen} (expected {expected:,.0f}); p = {p:.2g}."
    )
    advice = "That is a sample ratio mismatch. Look for lost rows, or correct `design.saturations`."
    return check("sample_ratio", p >= policy().alarm_level, p, detail, advice, severity="invalidates")


def sample_ratio_by_phase(arms: tuple[str, ...], ramp: Ramp, counts: np.ndarray, noun: str) -> Check:
    """Tests each phase of a ramp for a sample ratio mismatch.

    `counts` is `[phase, arm]`, of those that each phase drew. An arm may be tiny, so the test is exact.
    """
    shares = np.array(ramp.shares)
    drawn = counts.sum(axis=1, keepdims=True)
    by_phase = _exact_p_values(counts, drawn, shares).min(axis=1) * (len(arms) if len(arms) > 2 else 1)
    by_phase[ramp.is_paused] = 1.0  # Nothing from then counts, and a flag that is off may log nothing.
    worst = int(np.argmin(by_phase))
    p = min(1.0, by_phase[worst] * len(by_phase))
    listed = zip(arms, counts[worst], shares[worst] * drawn[worst], strict=True)
    sizes = ", ".join(f"{seen:,} in {arm!r} (expected {expected:,.0f})" for arm, seen, expected in listed)
    detail = f"Of {len(by_phase)} phase(s), {ramp.label(worst)} fits least. Its {noun}: {sizes}; p = {p:.2g}."
    advice = "The arms' sizes contradict that phase. Look for lost rows, or correct `design.phases`."
    return check("sample_ratio", p >= policy().alarm_level, p, detail, advice, severity="invalidates")


def phase_hours(ramp: Ramp, counts: np.ndarray) -> Check:
    """Whether newcomers' propensities change when the phases begin.

    `counts` is `[step, hour, arm]`, over the hours on both sides of each step. Going out from a step, the
    likelihood ratio of the other phase's shares is a martingale, so it passes 1 / p with a probability of p.
    """
    log_shares = np.log(np.where(np.array(ramp.shares) > 0, ramp.shares, STRAYS))
    half = counts.shape[1] // 2
    evidence = 0.0
    phase = 1
    hours = 0
    for step, by_hour in enumerate(counts):
        for_the_later = by_hour @ (log_shares[step + 1] - log_shares[step])
        for way, outwards in ((-1, for_the_later[:half][::-1]), (1, -for_the_later[half:])):
            gathered = np.cumsum(outwards)
            if gathered.max() > evidence:
                evidence = gathered.max()
                phase = step + 1
                hours = way * (int(gathered.argmax()) + 1)
    p = min(1.0, 2 * len(counts) * float(np.exp(-evidence)))
    detail = f"Newcomers' chances change at the hours at which the phases begin; p = {p:.2g}."
    if p < policy().alarm_level:
        seen = moment_text(ramp.begins(phase) + timedelta(hours=hours))
        detail = f"Newcomers get the chances of {ramp.label(phase)} from about {seen}; p = {p:.2g}."
    advice = "Give that phase the `start` at which the platform made the change, with its time of day."
    return check("phase_hours", p >= policy().alarm_level, p, detail, advice, severity="invalidates")


@dataclass(frozen=True)
class Newcomers:
    """The randomization units by the day of their first exposure. Each array is `[day]`, or `[day, arm]`."""

    days: list[date]
    counts: np.ndarray
    expected: np.ndarray  # Outside the control, by the design
    variance: np.ndarray


def _best_split(excess: np.ndarray, variance: np.ndarray) -> tuple[int, float]:
    """Where the treated share changes most, and a p-value that allows for the search.

    With S the excess of treated units and V its variance: z = (S_left - S V_left / V) / sqrt(V_left V_right /
    V).
    """
    left = np.cumsum(variance)[:-1]
    right = variance.sum() - left
    usable = np.flatnonzero(np.minimum(left, right) >= LEAST_VARIANCE)
    if not len(usable):
        return 0, 1.0
    gaps = np.cumsum(excess)[usable] - excess.sum() * left[usable] / variance.sum()
    z = np.abs(gaps) / np.sqrt(left[usable] * right[usable] / variance.sum())
    return int(usable[np.argmax(z)]) + 1, min(1.0, two_sided(z.max()) * len(usable))


def _stretches(counts: np.ndarray, first: int = 0) -> list[int]:
    """The first day of each stretch with a steady share, by binary segmentation."""
    units = counts.sum(axis=1)
    share = 1 - counts[:, 0].sum() / units.sum()
    split, p = _best_split(units * (1 - share) - counts[:, 0], units * share * (1 - share))
    if p >= policy().alarm_level:
        return [first]
    return _stretches(counts[:split], first) + _stretches(counts[split:], first + split)


def steady_shares(arms: tuple[str, ...], newcomers: Newcomers, start: date | None) -> Check:
    """Whether the share treated follows the design day by day. If not, it suggests phases."""
    treated = newcomers.counts[:, 1:].sum(axis=1)
    _, p = _best_split(treated - newcomers.expected, newcomers.variance)
    if p >= policy().alarm_level:
        detail = f"The share treated follows the design over the days of exposure; p = {p:.2g}."
        return check("steady_shares", True, p, detail, severity="invalidates")
    firsts = _stretches(newcomers.counts)
    phases = []
    for first, counts in zip(firsts, np.add.reduceat(newcomers.counts, firsts), strict=True):
        shares = np.clip(counts / counts.sum(), 0.001, 0.999)
        propensity = f"p: {shares[1]:.2g}" if shares[1] < 0.99 else f"p: {shares[1]:.3f}"
        if len(arms) > 2:
            propensity = (
                f"shares: {{{', '.join(f'{arm}: {it:.3f}' for arm, it in zip(arms, shares, strict=True))}}}"
            )
        phases.append(f"{{start: {start if start and not first else newcomers.days[first]}, {propensity}}}")
    detail = (
        f"The share treated changes with the day of exposure, which the design cannot produce; p = {p:.2g}."
    )
    advice = (
        "If it was a ramp, declare it under `design`, with kind bernoulli or cluster and the platform's own "
        f"figures. The data suggest `phases: [{', '.join(phases)}]`."
    )
    return check("steady_shares", False, p, detail, advice, severity="invalidates")


def multiple_arms(switchers: int, users: int, is_dropped: bool, is_even: bool) -> Check:
    """Fails if too many users were seen in two arms, or if dropping them took more from one arm.

    Users with several devices are the heavier ones, and a small arm loses more of its own to the other.
    """
    share = switchers / users
    detail = f"{switchers:,} users ({share:.1%}) were seen in more than one arm"
    if not is_dropped:
        detail += ", and count in their first." if switchers else "."
        advice = "They had some of each, so the effect is understated."
        return check("multiple_arms", share <= NOTABLE_SWITCHERS, share, detail, advice)
    advice = "Set `units.two_arms: first` to count them in their first arm, which keeps the arms alike."
    if is_even or share <= HARMLESS_DROPPED:
        return check(
            "multiple_arms", share <= NOTABLE_SWITCHERS, share, f"{detail}, and were dropped.", advice
        )
    detail += ", and were dropped. At uneven shares, that takes more of the heavy users from the smaller arm."
    return check("multiple_arms", False, share, detail, advice, severity="invalidates")


def outsiders_alike(moments: np.ndarray) -> Check:
    """`moments` is `[(inside, outside), (users, sum of x, of x^2)]`, over those with a friend inside.

    x is the logarithm of a user's number of friends inside, which under random enrolment says nothing of
    their own. An edge inside counts at both its ends, and that doubles the variance.
    """
    users, totals, squares = moments.T
    inside, outside = ratio(totals, users, 0.0)
    variance = max(squares.sum() / users.sum() - (totals.sum() / users.sum()) ** 2, 0)
    error = np.sqrt(2 * variance * ratio(1.0, users, np.inf).sum())
    p = two_sided(float(ratio(inside - outside, error, 0.0)))
    detail = (
        f"Of the units' friends, one inside the experiment typically knows {np.exp(inside):.3g} units, and "
        f"one outside {np.exp(outside):.3g}; p = {p:.2g}."
    )
    advice = (
        "So the users were not enrolled at random, and a launch may not reach the others. If only those who "
        "met the feature are listed, set `design.enrolled` to the share of all users who were assigned, "
        "which is 1 if everyone was."
    )
    passed = p >= policy().alarm_level or abs(inside - outside) <= UNLIKE
    return check("outsiders_alike", passed, p, detail, advice, bears_on=("launch",))
