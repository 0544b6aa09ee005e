"""Whether the experiment came near enough to a launch to test that friends' effects add up."""

from netmotif_spark.inference.checks import check
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import LargestHub, RampEvidence, ResponseEvidence
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Check


def extrapolation(found: MetricFindings, exposure: ResponseEvidence | RampEvidence) -> Check:
    """Fails if too much of the way from no friend treated to all was never seen. That share is its value."""
    stretch = 1 - max(exposure.highest_share - exposure.lowest_share, 0)
    is_too_far = stretch > policy().longest_stretch
    lowest = f"{exposure.lowest_share:.0%}"
    highest = f"{exposure.highest_share:.0%}"
    seen = lowest if lowest == highest else f"{lowest} to {highest}"
    who = "The ramp had" if isinstance(exposure, RampEvidence) else "Users typically had"
    detail = f"{who} {seen} of friends treated, so {stretch:.0%} of the way to a launch was never seen."
    advice = _wider_design(found, exposure) if is_too_far else ""
    if hub := hub_share(found):
        subject = "One cluster holds" if found.has_clusters else "One user is"
        of_the_hub = f"{subject} a friend of {hub:.0%} of the users, and was seen in one arm only."
        detail = f"{detail} {of_the_hub}" if is_too_far else of_the_hub
        advice = f"{advice} To settle that, randomize what each of those users gets from it.".lstrip()
    passed = not (is_too_far or hub)
    return check("extrapolation", passed, stretch, detail, advice, severity="shape", bears_on=("launch",))


def hub_share(found: MetricFindings) -> float:
    """The share of users who hang on one randomization unit's draw, if that is too many. Otherwise zero."""
    return max((it.share for it in found.of_kind(LargestHub) if it.share > policy().largest_hub), default=0.0)


def why_unseen(found: MetricFindings) -> str | None:
    """What was not seen and the design that would settle it, if a straight line could not be tested."""
    own = found.check("extrapolation")
    return own.detail if own and not own.passed else None


def _wider_design(found: MetricFindings, exposure: ResponseEvidence | RampEvidence) -> str:
    if isinstance(exposure, RampEvidence):
        return "A ramp from 10% of everyone to 90% would settle it."
    if found.is_holdout:
        return f"Holding out {'tighter' if found.has_clusters else 'whole'} clusters could settle it."
    clusters = "Tighter clusters" if found.has_clusters else "Clusters"
    return f"{clusters} could settle it, or a ramp from 10% to 90%."
