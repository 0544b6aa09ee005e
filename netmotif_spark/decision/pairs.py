"""What events between two users add to a claim: one of their own, and a guard on the graph's."""

from dataclasses import replace

from netmotif_spark.decision.claims import Claim
from netmotif_spark.inference.checks import LEAST_COVERAGE, SPILLOVER_LEVEL
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.wording import REASONS, ends, p_text


def pairs_claim(found: MetricFindings) -> Claim:
    """That each event depends on the arms of its own two users alone."""
    claim = Claim(found, "about", estimator="pairs", assumption="pairs")
    if phases := found.pair_phases:
        claim = replace(claim, remarks=phases.remarks, allowance=phases.allowance)
    third_parties = found.pick("pairs", "third_parties")
    if third_parties is None:
        untested = f"Third parties could not be tested, because {REASONS['no_earlier_partners']}."
        return replace(claim, doubts=(untested,))
    allowed = ends(third_parties.interval)
    if claim.control_mean and claim.control_mean > 0:
        allowed += f", or {ends(third_parties.interval.times(1 / claim.control_mean), as_percent=True)},"
    remark = f"The data cannot rule out that third parties add anywhere in {allowed} to the effect."
    return replace(claim, remarks=(*claim.remarks, remark))


def pair_spillover_p(found: MetricFindings) -> float | None:
    own = found.check("pair_spillover")
    return own.value if own else None


def missed_by_the_graph(found: MetricFindings, graph_p: float | None) -> str | None:
    """A sentence, if `pairs` finds spillover and the graph's own test does not."""
    p = pair_spillover_p(found)
    if p is None or p >= SPILLOVER_LEVEL or (graph_p is not None and graph_p < SPILLOVER_LEVEL):
        return None
    return f"The events between users show spillover ({p_text(p)}) that the graph's own test missed."


def allowing_for_events_off_the_graph(claim: Claim) -> Claim:
    """Widens a claim from the graph by the part of the spillover between pairs that follows no edge."""
    off_graph = claim.found.off_graph
    spillover = claim.found.pick("pairs", "spillover")
    if (
        off_graph is None
        or spillover is None
        or claim.kind == "none"
        or 1 - off_graph.share >= LEAST_COVERAGE
    ):
        return claim
    missed = spillover.interval.times(off_graph.share)
    below, above = claim.allowance
    remark = f"By `pairs`, the events off the graph add {ends(missed)}, and the interval allows for that."
    return replace(
        claim,
        allowance=(below + max(-missed.lower, 0), above + max(missed.upper, 0)),
        remarks=(*claim.remarks, remark),
    )
