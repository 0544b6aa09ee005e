"""Claims that rest on what a team states about spillover."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from netmotif_spark.decision.audience import statement_in_words
from netmotif_spark.decision.choice import LOST_BOUND, remedy, why_not
from netmotif_spark.decision.claims import Claim, direct_claim
from netmotif_spark.decision.pairs import pairs_claim
from netmotif_spark.decision.refutation import refutation, sign_against
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import ClaimKind, Interval
from netmotif_spark.results.wording import listed
from netmotif_spark.spec.metrics import Assumption, Metric

CLAUSES: dict[Assumption, str] = {
    "not_harmful": "{friends} do no harm to {metrics}",
    "pairs": "only the two users of each event affect {metrics}",
    "none": "{friends} do not affect {metrics}",
}


@dataclass(frozen=True, kw_only=True)
class NotHarmfulClaim(Claim):
    """The direct effect bounds the worse end. The claim with nothing assumed may give the other."""

    unassumed: Claim
    sign: int

    def effect(self, error_rate: float) -> Interval | None:
        share = policy().launch_share
        direct = direct_claim(self.found).effect(error_rate * (1 - share))
        launch = self.unassumed.effect(error_rate), self.unassumed.effect(error_rate * share)
        return self._joined(direct, *launch, self.sign)

    def lift(self, error_rate: float) -> Interval | None:
        share = policy().launch_share
        direct = direct_claim(self.found).lift(error_rate * (1 - share))
        launch = self.unassumed.lift(error_rate), self.unassumed.lift(error_rate * share)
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
    level = policy().refuting_level / max(statements, 1)
    return {
        metric: claim if metric.spillover == "any" else _stated(metric, claim, level)
        for metric, claim in unassumed.items()
    }


def _stated(metric: Metric, unassumed: Claim, level: float) -> Claim:
    statement = f"`spillover: {metric.spillover}`"
    if not unassumed.found.pick(unassumed.found.direct_estimator):
        if not unassumed.found.has_result:
            return unassumed
        unused = f"The statement {statement} cannot be used, because {why_not(unassumed.found, 'naive')}."
        return replace(unassumed, remarks=(unused, *unassumed.remarks))
    if not is_usable(metric.spillover, unassumed.found):
        unused = f"The statement {statement} cannot be used, because {why_not(unassumed.found, 'pairs')}."
        return replace(unassumed, doubts=(unused, *remedy(unassumed.found, "pairs"), *unassumed.doubts))
    if cause := refutation(metric, metric.spillover, unassumed, level):
        dropped = f"The statement {statement} was dropped, because {cause}."
        share = policy().after_dropping_share if metric.spillover == "none" else 1.0
        return replace(unassumed, remarks=(dropped, *unassumed.remarks), error_share=share)
    claim = assuming(metric, metric.spillover, unassumed)
    rests = f"This rests on the statement that {in_words({metric: metric.spillover}, unassumed.found)}."
    # Only one side can refute `not_harmful`, so the usual level is half as much there.
    usual_level = policy().spillover_level / (2 if metric.spillover == "not_harmful" else 1)
    doubts = claim.doubts
    if cause := sign_against(metric, metric.spillover, unassumed, usual_level):
        doubts += (f"There are signs against the statement, too weak to drop it: {cause}.",)
    return replace(claim, doubts=doubts, remarks=(rests, *claim.remarks))


def is_usable(assumption: Assumption, found: MetricFindings) -> bool:
    """Whether the estimate that it needs exists."""
    return assumption != "pairs" or found.pick("pairs") is not None


def assuming(metric: Metric, assumption: Assumption, unassumed: Claim) -> Claim:
    """The claim under an assumption, whether or not the data allow it."""
    if assumption == "any":
        return unassumed
    found = unassumed.found
    if assumption == "none":
        return direct_claim(found)
    if assumption == "pairs":
        return pairs_claim(found)
    has_better_end = unassumed.kind == "about"
    basis = unassumed if has_better_end else direct_claim(found)
    return NotHarmfulClaim(
        found=found,
        kind="about" if has_better_end else _worse_end_only(metric.sign),
        doubts=basis.doubts,
        estimator=basis.estimator,
        remarks=tuple(it for it in unassumed.remarks if has_better_end or it == LOST_BOUND),
        widenings=basis.widenings,
        assumption=assumption,
        unassumed=unassumed,
        sign=metric.sign,
    )


def in_words(assumptions: Mapping[Metric, Assumption], found: MetricFindings) -> str:
    """A clause that can follow "if". `found` is that of any of the experiment's metrics."""
    clauses = []
    for assumption, clause in CLAUSES.items():
        if names := [metric.name for metric, own in assumptions.items() if own == assumption]:
            metrics = listed(names, "or")
            if found.nouns:
                clauses.append(statement_in_words(assumption, metrics, found.nouns))
            else:
                clauses.append(clause.format(friends=_friends(found), metrics=metrics))
    return ", and ".join(clauses)


def _friends(found: MetricFindings) -> str:
    """Those whom a statement is about. The arms' difference already counts friends in one's own cluster."""
    if found.other_clusters is None:
        return "friends"
    share = found.other_clusters.share
    percent = f"{share:.1%}" if 0 < share < 0.01 else f"{share:.0%}"
    return f"the {percent} of friends in other clusters"
