"""The steps from an estimate's interval to its verdict's, as they are stored."""

from netmotif_spark.common.result_names import Cause
from netmotif_spark.decision.allowances import FOR_AN_AUDIENCE, IN_WORDS, Widening, as_counted
from netmotif_spark.decision.claims import Claim
from netmotif_spark.inference.confidence_sets import interval_at
from netmotif_spark.results.records import Allowance, Interval


def steps_of(claim: Claim, error_rate: float, is_nightly: bool) -> list[Allowance]:
    """Lists a claim's allowances. Each end of the verdict is the stored estimate's, moved by all of them."""
    estimate = claim.found.pick(claim.estimator)
    tonight = interval_at(claim.found, claim.estimator, "tau", error_rate)
    final = claim.effect(error_rate)
    if estimate is None or tonight is None or final is None:
        return []
    alone = [_between("nightly_looks", estimate.interval, tonight)] if is_nightly else []
    alone += claim.all_widenings
    if claim.assumption == "not_harmful":
        alone.append(_between("not_harmful", tonight.widened(*claim.widening), final))
    words = IN_WORDS | FOR_AN_AUDIENCE if claim.found.nouns else IN_WORDS
    steps = [
        (own, counted)
        for own, counted in zip(alone, as_counted(alone), strict=True)
        if own.below or own.above
    ]
    return [
        Allowance(
            step=step,
            cause=own.cause,
            below=float(counted.below),
            above=float(counted.above),
            alone_below=float(own.below),
            alone_above=float(own.above),
            detail=words[own.cause],
        )
        for step, (own, counted) in enumerate(steps, 1)
    ]


def _between(cause: Cause, before: Interval, after: Interval) -> Widening:
    return Widening(cause, before.lower - after.lower, after.upper - before.upper)
