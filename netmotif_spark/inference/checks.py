"""Health checks of the experiment as a whole. An estimator's own checks are in its file.

A check that does not apply to an experiment gives no row.
"""

import numpy as np
from scipy.special import chdtrc

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.exposed import Ties
from netmotif_spark.blocks.layout import ArmSizes
from netmotif_spark.common.result_names import CheckName
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.inference.intervals import studentised, two_sided
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check, Severity, Subject


def check(
    name: CheckName,
    passed: bool,
    value: float | None,
    detail: str,
    advice: str = "",
    *,
    severity: Severity = "caution",
    bears_on: tuple[Subject, ...] = ("all",),
) -> Check:
    """The advice is shown only if it fails."""
    return Check(
        check=name,
        passed=bool(passed),
        value=None if value is None else float(value),
        detail=detail if passed else f"{detail} {advice}".rstrip(),
        severity=severity,
        bears_on=bears_on,
    )


def sample_ratio(arms: tuple[str, ...], sizes: ArmSizes) -> Check:
    """Tests for a sample ratio mismatch: arm sizes that do not fit the design (Fabijan et al., 2019)."""
    observed = sizes.observed
    expected = sizes.expected
    if sizes.variance:
        p = two_sided((observed[1] - expected[1]) / np.sqrt(sizes.variance))
    else:
        p = float(chdtrc(len(arms) - 1, ((observed - expected) ** 2 / np.maximum(expected, 1e-9)).sum()))
    counts = ", ".join(
        f"{o:,.0f} in {arm!r} (expected {e:,.0f})" for arm, o, e in zip(arms, observed, expected, strict=True)
    )
    advice = "That is a sample ratio mismatch. Look for lost or filtered rows, or correct `design`."
    return check(
        "sample_ratio",
        p >= policy().alarm_level,
        p,
        f"{sizes.noun}: {counts}; p = {p:.2g}.",
        advice,
        severity="invalidates",
    )


def outside_friends(
    inside_edges: int, boundary_edges: int, launch: str, enrolled: float | None = None
) -> Check:
    """Checks whether much of a launch to everyone rests on the assumption about friends outside.

    `boundary_edges` lead to friends whom a launch would reach. `enrolled` is the design's, if it says.
    """
    if enrolled is not None and launch == "everyone":
        detail = (
            f"By the design, {1 - enrolled:.1%} of the friends that a launch would reach are not enrolled."
        )
        return check("outside_friends", True, 1 - enrolled, detail, bears_on=("launch",))
    share = boundary_edges / max(boundary_edges + 2 * inside_edges, 1)
    fate = {
        "everyone": "The effect is that of a launch to everyone, measured on the enrolled users, and it "
        "assumes that each of those friends matters as much as a friend inside.",
        "enrolled": "The effect is that of treating the enrolled users alone.",
    }
    detail = f"{share:.1%} of the units' friends are outside the experiment."
    if share > 0:
        detail += f" {fate[launch]}"
    advice = (
        "If they could never get the feature, set `launch: enrolled`. If only the users who met it are "
        "listed, set `design.enrolled`."
    )
    passed = share <= policy().most_outside or launch == "enrolled"
    return check("outside_friends", passed, share, detail, advice, bears_on=("launch",))


def assignment_clustering(ties: Ties) -> Check:
    """Tests whether friends share an arm more or less often than in the replicates.

    The statistic counts edges with both ends treated, net of what the number of treated ends explains.
    """
    together = ties.together.astype(float)
    treated_ends = ties.treated_ends.astype(float)
    net = together - 2 * treated_ends[1:].mean() / max(float(ties.out_edges), 1) * treated_ends
    gap = net[0] - net[1:].mean()
    p = two_sided(studentised(gap, net[1:].var(ddof=1), np.abs(net).max()), len(net) - 2)
    beyond_all = abs(gap) > np.abs(net[1:] - net[1:].mean()).max()
    detail = (
        f"{together[0] / 2:,.0f} edges join two treated units; "
        f"the design expects {together[1:].mean() / 2:,.0f}; p = {p:.2g}."
    )
    advice = "Friends' arms are related in a way that the design cannot produce. Was it assigned by cluster?"
    return check(
        "assignment_clustering",
        p >= policy().alarm_level or not beyond_all,
        p,
        detail,
        advice,
        severity="invalidates",
    )


def friends_by_arm(means: np.ndarray, p: float) -> Check:
    """Fails if the number of friends depends on the arm.

    The estimators take the graph as fixed, so friendships that the treatment made would hide its effect.
    """
    control, treated = means
    detail = (
        f"Treated users have {treated:.3g} friends on average, and the control {control:.3g}; p = {p:.2g}."
    )
    advice = (
        "The number of friends depends on the arm, so the graph may hold friendships that the treatment "
        "made or ended. Give the graph as it was before `start`, or set `edges.time`."
    )
    return check("friends_by_arm", not p < policy().alarm_level, p, detail, advice, severity="invalidates")


def graph_coverage(table: str, share: float) -> Check:
    """Fails if too few of the events between two users of the experiment run along the graph."""
    detail = f"{share:.0%} of the events of {table!r} between two users run along the graph."
    advice = (
        f"An estimate from the graph may miss {1 - share:.0%} of the spillover, or more. State "
        "`spillover: pairs` on that table's sums and counts, or give a graph of more recent partners."
    )
    return check(
        "graph_coverage", 1 - share <= policy().most_off_graph, share, detail, advice, bears_on=("launch",)
    )


def winsorize(outcome: Outcome) -> list[Check]:
    """Fails if a cap changes too many of the values other than 0.

    A cap is meant for a few outliers. On a metric that is mostly zero it can take the signal instead.
    """
    if outcome.cap is None:
        return []
    cap = outcome.cap
    limits = " and ".join(f"{bound:.4g}" for bound in outcome.bounds if np.isfinite(bound))
    share = float(ratio(cap.changed, cap.nonzero, 0.0))
    passed = outcome.status != "capped_metric" and (cap.nonzero > 0.5 or share <= policy().most_capped)
    detail = f"The cap is {limits or 'unused'}, and changes {cap.changed:.2%} of units."
    advice = (
        f"It is so low because only {cap.nonzero:.2%} of units have a value other than 0. "
        f"Raise `winsorize` to {1 - cap.nonzero / 20:.4g}, or remove it."
    )
    return [check("winsorize", passed, cap.changed, detail, advice, severity="blocks", bears_on=("values",))]


def leaked_metric(outcome: Outcome) -> list[Check]:
    """Fails if a column that the metric is adjusted for is the metric over again."""
    if not outcome.twin:
        return []
    detail = f"The column {outcome.twin!r} is the metric itself, so adjusting for it removes the effect."
    return [
        check(
            "leaked_metric", False, None, detail, "Use values from before the launch.", severity="invalidates"
        )
    ]
