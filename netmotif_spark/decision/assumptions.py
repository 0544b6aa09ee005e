"""Claims that rest on what a team states about spillover, and the tests that can refute a statement."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist

from netmotif_spark.common.result_names import CheckName
from netmotif_spark.decision.choice import remedy, slope_statistics, why_not
from netmotif_spark.decision.claims import Claim, asserted, direct_claim, interval_at
from netmotif_spark.decision.pairs import pairs_claim
from netmotif_spark.decision.verdict import interference_p
from netmotif_spark.inference.checks import SPILLOVER_LEVEL
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Check, ClaimKind, Interval
from netmotif_spark.results.wording import listed, p_text
from netmotif_spark.spec.metrics import Assumption, Metric

# Shared by all of a spec's statements, since a true one that is dropped by chance holds back the launch.
REFUTING_LEVEL = 0.025
SIDE_TEST_SHARE = 0.1  # Of that level, for each test beside the main one
PAIRS_SHARE = 0.5  # Of that level, for the test on events between two users
# The better of two worse ends is taken, so the two share the error rate.
DIRECT_SHARE = 0.95
# Spillover that is found by chance also moves the estimate of a launch, so that must not decide as easily.
AFTER_DROPPING_SHARE = 0.1
CLAUSES: dict[Assumption, str] = {
    "not_harmful": "friends do no harm to {}",
    "pairs": "only the two users of each event affect {}",
    "none": "friends do not affect {}",
}


@dataclass(frozen=True, kw_only=True)
class NotHarmfulClaim(Claim):
    """The direct effect bounds the worse end. The claim with nothing assumed may give the other."""

    unassumed: Claim
    sign: int

    def effect(self, error_rate: float) -> Interval | None:
        direct = direct_claim(self.found).effect(error_rate * DIRECT_SHARE)
        launch = self.unassumed.effect(error_rate), self.unassumed.effect(error_rate * (1 - DIRECT_SHARE))
        return self._joined(direct, *launch, self.sign)

    def lift(self, error_rate: float) -> Interval | None:
        direct = direct_claim(self.found).lift(error_rate * DIRECT_SHARE)
        launch = self.unassumed.lift(error_rate), self.unassumed.lift(error_rate * (1 - DIRECT_SHARE))
        control = self.control_mean or 0
        if control * (self.unassumed.control_mean or control) <= 0:
            return None
        return self._joined(direct, *launch, self.sign if control > 0 else -self.sign)

    @property
    def control_mean(self) -> float | None:
        return direct_claim(self.found).control_mean

    def _joined(
        self, direct: Interval | None, launch: Interval | None, strict: Interval | None, sign: int
    ) -> Interval | None:
        """`strict` is the launch's interval at its small share of the error rate."""
        if direct is None or launch is None or strict is None:
            return None if self.kind == "about" else direct
        direct, launch, strict = (it.times(sign) for it in (direct, launch, strict))
        worse = direct.lower
        better = max(direct.upper, launch.upper)
        if self.unassumed.kind in ("about", _worse_end_only(self.sign)):
            worse = max(worse, strict.lower)
        estimate = (
            max(direct.estimate, launch.estimate) if self.kind == "about" else max(direct.estimate, worse)
        )
        return Interval(estimate, worse, better).times(sign)


def _worse_end_only(sign: int) -> ClaimKind:
    return "at_least" if sign > 0 else "at_most"


def stated_claims(unassumed: Mapping[Metric, Claim]) -> dict[Metric, Claim]:
    """Each metric's claim under the spec's statement, unless the data refute that."""
    statements = sum(metric.spillover != "any" for metric in unassumed)
    return {
        metric: claim if metric.spillover == "any" else _stated(metric, claim, REFUTING_LEVEL / statements)
        for metric, claim in unassumed.items()
    }


def _stated(metric: Metric, unassumed: Claim, level: float) -> Claim:
    if not unassumed.found.pick(unassumed.found.direct_estimator):
        return unassumed
    statement = f"`spillover: {metric.spillover}`"
    if not is_usable(metric.spillover, unassumed.found):
        unused = f"The statement {statement} cannot be used, because {why_not(unassumed.found, 'pairs')}."
        return replace(unassumed, doubts=(unused, *remedy(unassumed.found, "pairs"), *unassumed.doubts))
    if cause := refutation(metric, metric.spillover, unassumed, level):
        dropped = f"The statement {statement} was dropped, because {cause}."
        share = AFTER_DROPPING_SHARE if metric.spillover == "none" else 1.0
        return replace(unassumed, remarks=(dropped, *unassumed.remarks), error_share=share)
    claim = assuming(metric, metric.spillover, unassumed)
    rests = f"This rests on the statement that {in_words({metric: metric.spillover})}."
    # Only one side can refute `not_harmful`, so the usual level is half as much there.
    usual_level = SPILLOVER_LEVEL / 2 if metric.spillover == "not_harmful" else SPILLOVER_LEVEL
    doubts = claim.doubts
    if cause := refutation(metric, metric.spillover, unassumed, usual_level):
        doubts += (f"There are signs against the statement, too weak to drop it: {cause}.",)
    return replace(claim, doubts=doubts, remarks=(rests, *claim.remarks))


def is_usable(assumption: Assumption, found: MetricFindings) -> bool:
    return assumption != "pairs" or found.pick("pairs") is not None


def assuming(metric: Metric, assumption: Assumption, unassumed: Claim) -> Claim:
    if assumption == "any":
        return unassumed
    found = unassumed.found
    if assumption == "none":
        return direct_claim(found)
    if assumption == "pairs":
        return pairs_claim(found)
    has_better_end = unassumed.kind == "about"
    return NotHarmfulClaim(
        found=found,
        kind="about" if has_better_end else _worse_end_only(metric.sign),
        doubts=unassumed.doubts if has_better_end else (),
        estimator=unassumed.estimator if has_better_end else found.direct_estimator,
        remarks=unassumed.remarks if has_better_end else (),
        assumption=assumption,
        unassumed=unassumed,
        sign=metric.sign,
    )


def refutation(metric: Metric, assumption: Assumption, unassumed: Claim, level: float) -> str | None:
    """What contradicts the assumption at this level, as a clause that can follow "because"."""
    found = unassumed.found
    if assumption == "pairs":
        return _shown_by(found.check("third_parties"), level)
    if assumption == "none":
        p = interference_p(found)
        if p is not None and p < level:
            return f"users affect their friends ({p_text(p)})"
        in_pairs = _shown_by(found.check("pair_spillover"), level * PAIRS_SHARE)
        return in_pairs or _shape_found(found, "reach", level) or _shape_found(found, "curvature", level)
    if _harm_found(metric, unassumed, level):
        return f"treating others {'lowers' if metric.sign > 0 else 'raises'} {metric.name}"
    # A curve with no slope on the whole must fall somewhere.
    return _shape_found(found, "curvature", level) if unassumed.kind == "none" else None


def _shape_found(found: MetricFindings, name: CheckName, level: float) -> str | None:
    if found.ramp and name == "curvature":  # Phases may differ by novelty, which is no spillover.
        return None
    return _shown_by(found.check(name), level * SIDE_TEST_SHARE)


def _shown_by(check: Check | None, level: float) -> str | None:
    """What a check found, as a clause, if its p-value is under the level."""
    if check is None or check.value is None or check.value >= level:
        return None
    return check.detail[0].lower() + check.detail[1:].removesuffix(".")


def _harm_found(metric: Metric, unassumed: Claim, level: float) -> bool:
    """By the tests, which pull in the metric's tails, or by the estimate of a launch, which does not."""
    found = unassumed.found
    p_values = [NormalDist().cdf(metric.sign * slope) for slope in slope_statistics(found)]
    # The slope over both arms comes first. Without it there are only the paper's two tests.
    shares = [0.8, *[SIDE_TEST_SHARE] * len(p_values)] if found.evidence else [0.5, 0.5]
    if any(p < level * share for p, share in zip(p_values, shares, strict=False)):
        return True
    in_pairs = found.pick("pairs", "spillover")
    if (
        in_pairs
        and asserted("about", interval_at(in_pairs, 2 * level * PAIRS_SHARE)).times(metric.sign).upper < 0
    ):
        return True
    direct = direct_claim(found).effect(level)
    if direct is None or unassumed.kind != "about":
        return False
    launch = asserted(unassumed.kind, unassumed.effect(level)).times(metric.sign)
    return launch.upper < direct.times(metric.sign).lower


def in_words(assumptions: Mapping[Metric, Assumption]) -> str:
    """A clause that can follow "if"."""
    clauses = []
    for assumption, clause in CLAUSES.items():
        if names := [metric.name for metric, own in assumptions.items() if own == assumption]:
            clauses.append(clause.format(listed(names, "or")))
    return ", and ".join(clauses)
