"""Health checks. A check that does not apply to an experiment gives no row."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from netmotif_spark.stats.blocks import Block
from netmotif_spark.stats.estimation import Estimation
from netmotif_spark.stats.intervals import TAU, Row, studentised, two_sided

ALARM = 0.001
FIT_ALARM = 0.01
LARGEST_WEIGHT_SHARE = 0.05
OUTSIDE_SHARE = 0.2


def _check(name: str, passed: bool, value: float | None, detail: str, advice: str) -> Row:
    value = None if value is None else float(value)
    return {
        "check": name,
        "passed": bool(passed),
        "value": value,
        "detail": detail + ("" if passed else f" {advice}"),
    }


def sample_ratio(
    arms: tuple[str, ...], observed: np.ndarray, expected: np.ndarray, variance: float | None, noun: str
) -> Row:
    """`variance` is that of the treated count, for two arms whose chances differ between units."""
    if variance:
        p = two_sided((observed[1] - expected[1]) / np.sqrt(variance))
    else:
        p = float(chdtrc(len(arms) - 1, ((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum()))
    counts = ", ".join(
        f"{o:,.0f} in {arm!r} (expected {e:,.0f})" for arm, o, e in zip(arms, observed, expected, strict=True)
    )
    advice = "The arms' sizes contradict the design. Look for lost or filtered rows, or correct `design`."
    return _check("sample_ratio", p >= ALARM, p, f"{noun}: {counts}; p = {p:.2g}.", advice)


def outside_friends(inside_edges: int, boundary_edges: int) -> Row:
    share = boundary_edges / max(boundary_edges + 2 * inside_edges, 1)
    detail = f"{share:.1%} of the units' friends are outside the experiment."
    advice = "Spillover from them is not in the estimate, so a full launch may do more."
    return _check("outside_friends", share <= OUTSIDE_SHARE, share, detail, advice)


def assignment_clustering(sums: Block) -> Row:
    """Treated-treated edges, net of what each lane's number of treated friends explains."""
    together, treated_ends = sums["ties"].astype(float)
    net = together - 2 * treated_ends[1:].mean() / max(float(sums["spokes"]), 1) * treated_ends
    gap = net[0] - net[1:].mean()
    p = two_sided(studentised(gap, net[1:].var(ddof=1), np.abs(net).max()), len(net) - 2)
    beyond_all = abs(gap) > np.abs(net[1:] - net[1:].mean()).max()
    detail = (
        f"{together[0] / 2:,.0f} edges join two treated units; "
        f"the design expects {together[1:].mean() / 2:,.0f}; p = {p:.2g}."
    )
    advice = "Friends' arms are related in a way that the design cannot produce. Was it assigned by cluster?"
    return _check("assignment_clustering", p >= ALARM or not beyond_all, p, detail, advice)


def covariate_balance(estimation: Estimation) -> Iterator[Row]:
    means, errors = estimation.means, estimation.arm_errors
    names = means.setting.targets[0].outcome.covariates.names
    p_values = [
        two_sided(
            studentised(TAU @ means.arms.mean[column], errors.variance[column].sum(), 1.0),
            errors.degrees_of_freedom(column, TAU),
        )
        for column in range(-len(names), 0)
    ]
    if names:
        p = min(min(p_values) * len(names), 1.0)
        detail = (
            f"The least balanced of {len(names)} covariate columns is "
            f"{names[np.argmin(p_values)]!r}; adjusted p = {p:.2g}."
        )
        advice = "The arms differ in it. Check the assignment, and that it was measured before the launch."
        yield _check("covariate_balance", p >= ALARM, p, detail, advice)


def metric_checks(estimation: Estimation, target: int) -> Iterator[Row]:
    means = estimation.means
    outcome, k = means.setting.targets[target].outcome, means.chosen[target]
    fractions = means.setting.contrast.method.k_fractions
    if outcome.status != "ok":
        return
    if k is None:
        reasons = "; ".join(
            f"{fraction:.0%}: "
            + (
                means.shortfall(means.nearest(target, at), means.nearest_status(target, at))
                or "over max_std_error"
            )
            for at, fraction in enumerate(fractions)
        )
        advice = "More units, more `replicates`, larger `k_fractions` or a cluster design would help."
        yield _check("k_choice", False, None, f"No K/N qualifies ({reasons}).", advice)
        return
    cells = means.nearest(target, k)
    unreachable, effective = means.cells.unreachable[cells].max(), means.cells.effective[cells].min()
    detail = (
        f"K/N = {fractions[k]:.0%}: {unreachable:.2%} of units cannot reach it; "
        f"{effective:,.0f} effective units."
    )
    yield _check("k_choice", True, fractions[k], detail, "")
    largest = means.cells.largest_share[cells].max()
    detail = f"The heaviest unit carries {largest:.2%} of its condition's weight."
    advice = "A few units decide the estimate. Read a larger K, or raise `min_effective_units`."
    yield _check("extreme_weights", largest <= LARGEST_WEIGHT_SHARE, largest, detail, advice)
    if means.fits and all(means.fits[target, side].status == "ok" for side in (0, 1)):
        misfit, spread = (
            [means.fits[target, side].misfit[k] for side in (0, 1)],
            estimation.spread(target, "misfit"),
        )
        z = max(
            abs(studentised(misfit[s], spread.variance(np.eye(2)[s]), outcome.magnitude * 1e3))
            for s in (0, 1)
        )
        p = min(2 * two_sided(z), 1.0)
        detail = (
            f"Near full exposure the model is off by {misfit[1]:.3g} (treated) "
            f"and {misfit[0]:.3g} (control); p = {p:.2g}."
        )
        advice = "Trust the paper's bound (`hajek`) instead of `adjusted`."
        yield _check("model_fit", p >= FIT_ALARM, p, detail, advice)
