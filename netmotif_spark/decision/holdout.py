"""A holdout says what the launches were worth, and decides nothing."""

from collections.abc import Iterator, Mapping

from netmotif_spark.decision.claims import Claim
from netmotif_spark.decision.doubts import blocking
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Decision
from netmotif_spark.spec.metrics import Metric


def measured(claims: Mapping[Metric, Claim]) -> Decision:
    """The decision of a holdout whose data are sound."""
    findings = [claim.found for claim in claims.values()]
    sentences = [
        "This is a holdout. It measures what the launches were worth together, and decides nothing.",
        *_what_the_arms_see(findings[0]),
        *blocking(check for found in findings for check in found.checks),
    ]
    return Decision(decision="measured", reason=" ".join(sentences))


def _what_the_arms_see(found: MetricFindings) -> Iterator[str]:
    if found.nouns or found.saturations:
        return
    if found.other_clusters:
        yield (
            "Whole clusters were held out, so the gap between the arms holds about "
            f"{1 - found.other_clusters.share:.0%} of what the launches do through friends."
        )
    else:
        yield (
            "Most friends of a held-out user have the launches, so the gap between the arms leaves out what "
            "they do through friends. To see that, hold out whole clusters."
        )
