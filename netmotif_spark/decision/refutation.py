"""The tests that can refute a statement about spillover."""

from statistics import NormalDist
from typing import NamedTuple

from netmotif_spark.common.result_names import CheckName
from netmotif_spark.decision.bipartite import others
from netmotif_spark.decision.choice import slope_statistics
from netmotif_spark.decision.claims import Claim, asserted, direct_claim
from netmotif_spark.decision.verdict import interference_p
from netmotif_spark.inference.confidence_sets import interval_at
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.wording import p_text
from netmotif_spark.spec.metrics import Assumption, Metric


class Objection(NamedTuple):
    """One test of a statement. It fires if its p-value is under a level times its weight."""

    p_value: float
    weight: float
    clause: str


def refutation(metric: Metric, assumption: Assumption, unstated: Claim, level: float) -> str | None:
    """What contradicts the assumption at this level, as a clause that can follow "because".

    The tests of `none` share the level, so by Bonferroni's inequality a true one is dropped at most that
    often. Those of `not_harmful` keep their weights, since harm that is missed ships a bad launch.
    """
    if assumption == "none":
        level /= sum(it.weight for it in _against_none(unstated.found)) or 1
    return sign_against(metric, assumption, unstated, level)


def sign_against(metric: Metric, assumption: Assumption, unstated: Claim, level: float) -> str | None:
    """Names any evidence against a statement, with no allowance for the number of tests."""
    found = unstated.found
    # A slope that was seen speaks against a statement, however far a launch lies beyond it.
    unstated = unstated.if_additive or unstated
    if assumption == "pairs":
        objections = _by_check(found, "third_parties", 1.0)
    elif assumption == "none":
        objections = _against_none(found)
    elif _harm_found(metric, unstated, level):
        way = "lowers" if metric.sign > 0 else "raises"
        if found.nouns:
            return f"treating {found.nouns.units} {way} {metric.name} for {others(found.nouns)}"
        return f"treating others {way} {metric.name}"
    else:  # A curve with no slope on the whole must fall somewhere.
        objections = _by_a_curve(found) if unstated.kind == "none" else []
    return next(
        (objection.clause for objection in objections if objection.p_value < level * objection.weight), None
    )


def _against_none(found: MetricFindings) -> list[Objection]:
    if found.nouns:
        return _by_check(found, "spillover", 1.0)
    p = interference_p(found)
    by_the_graph = [] if p is None else [Objection(p, 1.0, f"users affect their friends ({p_text(p)})")]
    return [
        *by_the_graph,
        *_by_check(found, "pair_spillover", policy().pairs_test_weight),
        *_by_check(found, "reach", policy().side_test_weight),
        *_by_a_curve(found),
    ]


def _by_a_curve(found: MetricFindings) -> list[Objection]:
    """A ramp's phases may differ by novelty, which is no spillover."""
    names: tuple[CheckName, ...] = () if found.ramp else ("curvature", "saturation_curve")
    return [objection for name in names for objection in _by_check(found, name, policy().side_test_weight)]


def _by_check(found: MetricFindings, name: CheckName, weight: float) -> list[Objection]:
    check = found.check(name)
    if check is None or check.value is None:
        return []
    return [Objection(check.value, weight, check.detail[0].lower() + check.detail[1:].removesuffix("."))]


def _harm_found(metric: Metric, unstated: Claim, level: float) -> bool:
    """By the tests, which pull in the metric's tails, or by an estimate, which does not."""
    found = unstated.found
    p_values = [NormalDist().cdf(metric.sign * slope) for slope in slope_statistics(found)]
    weights = [0.5, 0.5]  # For the paper's two tests, if there are no others
    if found.ramp or found.response_tests or found.nouns:  # The slope over both arms comes first.
        weights = [policy().harm_test_weight, *[policy().side_test_weight] * len(p_values)]
    if any(p < level * weight for p, weight in zip(p_values, weights, strict=False)):
        return True
    in_pairs = interval_at(found, "pairs", "spillover", 2 * level * policy().pairs_test_weight)
    if in_pairs and in_pairs.times(metric.sign).upper < 0:
        return True
    direct = direct_claim(found).effect(level)
    if direct is None or unstated.kind != "about":
        return False
    launch = asserted(unstated.kind, unstated.effect(level)).times(metric.sign)
    return launch.upper < direct.times(metric.sign).lower
