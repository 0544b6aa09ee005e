"""Claims that rest on what a team states about spillover."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from netmotif_spark.decision.bipartite import is_hopeless, statement_in_words
from netmotif_spark.decision.choice import LOST_BOUND, misspecifications_found, remedy, why_not
from netmotif_spark.decision.claims import Claim, direct_claim
from netmotif_spark.decision.extrapolation import hub_share
from netmotif_spark.decision.pairs import pairs_claim
from netmotif_spark.decision.refutation import refutation, sign_against
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import ClaimKind, Interval
from netmotif_spark.results.wording import listed
from netmotif_spark.spec.metrics import Assumption, Metric

CLAUSES: dict[Assumption, str] = {
    "additive": "the effects of friends on {metrics} add up",
    "not_harmful": "treating users does not {harm} their friends' {metrics}",
    "pairs": "only the two users of each event affect {metrics}",
    "none": "treating users does not change their friends' {metrics}",
}


@dataclass(frozen=True, kw_only=True)
class NotHarmfulClaim(Claim):
    """The direct effect bounds the worse end. The claim with nothing stated may give the other.

    The figure is the better of those two estimates, and `estimator` says which.
    """

    unstated: Claim
    sign: int

    def effect(self, error_rate: float) -> Interval | None:
        return self._joined(Claim.effect, error_rate, self.sign)

    def lift(self, error_rate: float) -> Interval | None:
        control = self.control_mean or 0
        if control * (self.unstated.control_mean or control) <= 0:
            return None
        return self._joined(Claim.lift, error_rate, self.sign if control > 0 else -self.sign)

    @property
    def control_mean(self) -> float | None:
        return direct_claim(self.found).control_mean

    def _joined(
        self, interval_of: Callable[[Claim, float], Interval | None], error_rate: float, sign: int
    ) -> Interval | None:
        share = policy().launch_share
        own = interval_of(self, error_rate)
        direct = interval_of(direct_claim(self.found), error_rate * (1 - share))
        launch = interval_of(self.unstated, error_rate)
        strict = interval_of(self.unstated, error_rate * share)
        if own is None or direct is None or launch is None or strict is None:
            return None if self.kind == "about" else direct
        own, direct, launch, strict = (it.times(sign) for it in (own, direct, launch, strict))
        worse = direct.lower
        better = direct.upper
        if _gives_the_worse_end(self.unstated, self.sign):
            worse = max(worse, strict.lower)
            better = max(better, launch.upper)
        return Interval(own.estimate, min(worse, own.estimate), better).times(sign)


def _gives_the_worse_end(claim: Claim, sign: int) -> bool:
    return claim.kind in ("about", worse_end_only(sign))


def worse_end_only(sign: int) -> ClaimKind:
    """The kind of bound that says how bad a launch can be."""
    return "at_least" if sign > 0 else "at_most"


def stated_claims(unstated: Mapping[Metric, Claim]) -> dict[Metric, Claim]:
    """Each metric's claim under the spec's statement, unless the data refute that."""
    # `additive` is judged by the checks of the response, which have levels of their own.
    statements = sum(metric.spillover not in ("any", "additive") for metric in unstated)
    level = policy().refuting_level / max(statements, 1)
    return {metric: _stated(metric, claim, level) for metric, claim in unstated.items()}


def _stated(metric: Metric, unstated: Claim, level: float) -> Claim:
    if metric.spillover == "any":
        return unstated
    if metric.spillover == "additive":
        return _stated_additive(metric, unstated)
    statement = f"`spillover: {metric.spillover}`"
    if not unstated.found.pick(unstated.found.direct_estimator):
        if not unstated.found.has_result:
            return unstated
        unused = f"The statement {statement} cannot be used, because {why_not(unstated.found, 'naive')}."
        return replace(unstated, remarks=(unused, *unstated.remarks))
    if not is_usable(metric.spillover, unstated.found):
        unused = f"The statement {statement} cannot be used, because {why_not(unstated.found, 'pairs')}."
        return replace(unstated, doubts=(unused, *remedy(unstated.found, "pairs"), *unstated.doubts))
    if cause := refutation(metric, metric.spillover, unstated, level):
        dropped = f"The statement {statement} was dropped, because {cause}."
        share = policy().after_dropping_share if metric.spillover == "none" else 1.0
        return replace(unstated, remarks=(dropped, *unstated.remarks), error_share=share)
    claim = assuming(metric, metric.spillover, unstated)
    rests = f"This rests on the statement that {in_words({metric: metric.spillover}, unstated.found)}."
    # Only one side can refute `not_harmful`, so the usual level is half as much there.
    usual_level = policy().spillover_level / (2 if metric.spillover == "not_harmful" else 1)
    doubts = claim.doubts
    if cause := sign_against(metric, metric.spillover, unstated, usual_level):
        doubts += (f"There are signs against the statement, too weak to drop it: {cause}.",)
    return replace(claim, doubts=doubts, remarks=(rests, *claim.remarks))


def _stated_additive(metric: Metric, unstated: Claim) -> Claim:
    claim = assuming(metric, "additive", unstated)
    if claim.follows_a_line:
        return claim
    if unstated.found.pick("debiased") and misspecifications_found(unstated.found):
        dropped = "The statement `spillover: additive` was dropped, because the data contradict it."
        return replace(unstated, remarks=(dropped, *unstated.remarks))
    return unstated


def is_usable(assumption: Assumption, found: MetricFindings) -> bool:
    """Whether the estimate that it needs exists."""
    if assumption == "additive":
        return found.pick("debiased") is not None and not is_hopeless(found)
    return assumption != "pairs" or found.pick("pairs") is not None


def assuming(metric: Metric, assumption: Assumption, unstated: Claim) -> Claim:
    """The claim under an assumption, whether or not the data allow it."""
    if assumption == "any":
        return unstated
    if assumption == "additive":
        return replace(unstated.if_additive or unstated, assumption=assumption)
    if assumption == "none":
        return direct_claim(unstated.found)
    if assumption == "pairs":
        return pairs_claim(unstated.found)
    return _not_harmful(metric, unstated)


def _not_harmful(metric: Metric, unstated: Claim) -> Claim:
    found = unstated.found
    has_better_end = unstated.kind == "about"
    candidates = [direct_claim(found)]
    if unstated.estimator and _gives_the_worse_end(unstated, metric.sign):
        candidates.append(unstated)
    shown = max(candidates, key=lambda it: metric.sign * _estimate(it))
    return NotHarmfulClaim(
        found=found,
        kind="about" if has_better_end else worse_end_only(metric.sign),
        doubts=unstated.doubts if has_better_end else (),
        estimator=shown.estimator,
        remarks=tuple(remark for remark in unstated.remarks if has_better_end or remark == LOST_BOUND),
        widenings=shown.widenings,
        assumption="not_harmful",
        if_additive=unstated.if_additive,
        unstated=unstated,
        sign=metric.sign,
    )


def _estimate(claim: Claim) -> float:
    estimate = claim.found.pick(claim.estimator)
    assert estimate is not None
    return estimate.interval.estimate


def in_words(assumptions: Mapping[Metric, Assumption], found: MetricFindings) -> str:
    """A clause that can follow "if". `found` is that of any of the experiment's metrics."""
    clauses = []
    for assumption, clause in CLAUSES.items():
        own = [metric for metric, stated in assumptions.items() if stated == assumption]
        by_harm: dict[str, list[str]] = {}
        for metric in own:
            is_directed = assumption == "not_harmful" and not found.nouns
            by_harm.setdefault("raise" if is_directed and metric.better == "lower" else "lower", []).append(
                metric.name
            )
        for harm, names in by_harm.items():
            metrics = listed(names, "or")
            if found.nouns:
                clauses.append(statement_in_words(assumption, metrics, found.nouns))
            else:
                clauses.append(clause.format(harm=harm, metrics=metrics))
        if own and assumption == "additive" and hub_share(found):
            clauses.append("the hub counts for no more than any other friend")
    return ", and ".join(clauses)


def what_clusters_count(found: MetricFindings) -> list[str]:
    """A sentence on whom a statement is about, where the arms count the friends within a cluster."""
    if found.other_clusters is None:
        return []
    share = found.other_clusters.share
    percent = f"{share:.1%}" if 0 < share < 0.01 else f"{share:.0%}"
    return [
        "The experiment already counts friends within a cluster, so the assumption concerns only the "
        f"{percent} of friends who are in other clusters."
    ]
