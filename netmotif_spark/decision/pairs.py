"""What events between two users add to a claim: one of their own, and a guard on the graph's."""

from dataclasses import replace

from netmotif_spark.decision.allowances import Widening
from netmotif_spark.decision.claims import Claim, for_pooled_phases
from netmotif_spark.inference.phases import differs
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import PairPhases
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.wording import REASONS, ends, leaving_out, p_text


def pairs_claim(found: MetricFindings) -> Claim:
    """Claims that each event depends on the arms of its own two users alone."""
    claim = Claim(found, "about", estimator="pairs", assumption="pairs")
    if phases := found.pair_phases:
        claim = replace(claim, remarks=_on_the_phases(phases), widenings=for_pooled_phases(phases.launch))
    third_parties = found.pick("pairs", "third_parties")
    if third_parties is None:
        untested = f"Third parties could not be tested, because {REASONS['no_earlier_partners']}."
        return replace(claim, doubts=(untested,))
    allowed = ends(third_parties.interval)
    if claim.control_mean and claim.control_mean > 0:
        allowed += f", or {ends(third_parties.interval.times(1 / claim.control_mean), as_percent=True)},"
    remark = f"The data cannot rule out that third parties add anywhere in {allowed} to the effect."
    return replace(claim, remarks=(*claim.remarks, remark))


def _on_the_phases(phases: PairPhases) -> tuple[str, ...]:
    remarks = leaving_out(phases.left_out, "where too few events have both users in one arm")
    if differs(phases.launch.p_same):
        remarks.append("The effect differs between the phases, so each counts for its days.")
    return (*remarks, f"Third parties were looked for in {phases.named}.")


def pair_spillover_p(found: MetricFindings) -> float | None:
    """The p-value for the other user's arm, if `pairs` has one."""
    own = found.check("pair_spillover")
    return own.value if own else None


def missed_by_the_graph(found: MetricFindings, graph_p: float | None) -> str | None:
    """A sentence, if `pairs` finds spillover and the graph's own test does not."""
    p = pair_spillover_p(found)
    level = policy().spillover_level
    if p is None or p >= level or (graph_p is not None and graph_p < level):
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
        or off_graph.share <= policy().most_off_graph
    ):
        return claim
    missed = spillover.interval.times(off_graph.share)
    widening = Widening.adding("off_graph", missed)
    remark = f"By `pairs`, the events off the graph add {ends(missed)}, and the interval allows for that."
    return replace(
        claim,
        widenings=(*claim.widenings, widening),
        remarks=(*claim.remarks, remark),
    )


def allowing_for_third_parties(claim: Claim) -> Claim:
    """Widens a claim from the graph by what users beside an event's own two may add.

    They are two steps away, and need leave no slope in friends' arms, as when users compete for a sender.
    """
    third_parties = claim.found.pick("pairs", "third_parties")
    if third_parties is None or claim.estimator is None:
        return claim
    added = third_parties.interval
    widening = Widening.adding("third_parties", added)
    return replace(
        claim,
        widenings=(*claim.widenings, widening),
        remarks=(*claim.remarks, f"Third parties may add {ends(added)}, and the interval allows for that."),
    )
