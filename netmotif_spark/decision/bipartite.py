"""The claim for an audience, the checks that it rests on, and its words."""

from collections.abc import Iterator

from netmotif_spark.decision.allowances import Widening
from netmotif_spark.decision.claims import Claim
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.intervals import studentised, two_sided
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import AlongTheGraph, Nouns
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.records import Check, Estimate
from netmotif_spark.results.wording import REASONS, REMEDIES, p_text
from netmotif_spark.spec.metrics import Assumption, Metric

CANNOT_TELL = "This experiment cannot tell what a launch would do"
MOST_OWN_SHARE = 0.8


def others(nouns: Nouns) -> str:
    """Names those whom the plain test leaves out. It already counts a unit's own cluster."""
    return f"{nouns.units} in other clusters" if nouns.is_clustered else f"other {nouns.units}"


def statement_in_words(assumption: Assumption, metrics: str, nouns: Nouns) -> str:
    """A clause that can follow "if"."""
    if assumption == "additive":
        return f"the effects of {nouns.units} on {metrics} add up"
    if assumption == "not_harmful":
        return f"treated {nouns.units} gain nothing in {metrics} at the cost of {others(nouns)}"
    return f"treated {nouns.units} have no effect on {metrics} for {others(nouns)}"


def bipartite_claim(metric: Metric, found: MetricFindings, nouns: Nouns) -> Claim:
    """Makes the claim of a bipartite design, with nothing stated about what units take from each other."""
    estimate = found.pick("debiased")
    graph = found.along_the_graph
    if estimate is None or graph is None or is_hopeless(found):
        return Claim(found, "none", tuple(_why_not(found, nouns)))
    widenings: tuple[Widening, ...] = ()
    if differs_off_the_graph(found):
        excess = graph.off_graph
        size = graph.level * (abs(excess.value) + policy().ruled_out_errors * excess.error)
        widenings = (Widening("new_ties", size, size),)
        control = found.pick("debiased", "mu0")
        if metric.adds_up and not metric.denominator and control:  # More traffic then means more of it.
            widenings = (Widening.towards("new_ties", excess.value * control.interval.estimate, size),)
    assumed = [found.check("graph_coverage"), found.check("outside_units")]
    remarks = tuple(it.detail for it in assumed if it and it.passed and it.value not in (0, 1))
    return Claim(found, "about", (), "debiased", remarks, widenings)


def differs_off_the_graph(found: MetricFindings) -> bool:
    """Whether the data refute that new ties matter as old ones do."""
    new_ties = found.check("new_ties")
    return new_ties is not None and not new_ties.passed


def is_hopeless(found: MetricFindings) -> bool:
    """Whether the audience was read, and leaves so much open that no figure should be shown."""
    estimate = found.pick("debiased")
    graph = found.along_the_graph
    if estimate is None or graph is None:
        return any(row.status == "shared_audience" and not row.segment for row in found.estimates)
    is_beyond_doubt = (estimate.p_value or 0) < policy().beyond_doubt
    return _margin(estimate) > policy().hopeless_margin * graph.level and not is_beyond_doubt


def _margin(estimate: Estimate) -> float:
    return estimate.interval.upper - estimate.interval.estimate


def _why_not(found: MetricFindings, nouns: Nouns) -> Iterator[str]:
    estimate = found.pick("debiased")
    graph = found.along_the_graph
    if not is_hopeless(found):
        status = next(
            row.status for row in found.estimates if row.estimator == "debiased" and not row.segment
        )
        yield f"No result: {REASONS[status]}."
        yield from [REMEDIES[status]] if status in REMEDIES else []
        yield from (check.detail for check in found.checks if not check.passed and "values" in check.bears_on)
        return
    if estimate and graph:
        yield f"{CANNOT_TELL}: its margin of error is {_margin(estimate) / graph.level:.0%} of the metric."
    else:
        yield f"{CANNOT_TELL}: too many of the same {nouns.members} are tied to the same {nouns.units}."
    yield f"It would take more {nouns.members}, or clusters of {nouns.units} that share their audience."


def bipartite_checks(found: MetricFindings, graph: AlongTheGraph, nouns: Nouns) -> Iterator[Check]:
    """The checks of a bipartite design that follow from its estimates and evidence alone."""
    yield _graph_coverage(graph, nouns)
    yield _outside_units(graph, nouns)
    if graph.is_measured and graph.along > 0 and graph.off_graph.error > 0:
        p = _p_new_ties_alike(found, graph)
        is_alike = not p < policy().new_ties_level
        how = "much as" if is_alike else "higher than" if graph.off_graph.value > 0 else "lower than"
        detail = (
            f"Where treated {nouns.units} meet {nouns.members} off the graph, the metric is {how} their ties "
            f"imply ({p_text(p)})."
        )
        advice = "New ties then do not matter as old ones do, and the interval is widened for that."
        yield check("new_ties", is_alike, p, detail, advice, bears_on=("launch",))
    spillover = found.pick("debiased", "spillover")
    if spillover and spillover.p_value is not None:
        is_found = spillover.p_value < policy().spillover_level
        detail = _spillover_found(nouns) if is_found else f"No effect on {others(nouns)} was found"
        detail = f"{detail} ({p_text(spillover.p_value)})."
        yield check("spillover", not is_found, spillover.p_value, detail, severity="finding", bears_on=())


def _p_new_ties_alike(found: MetricFindings, graph: AlongTheGraph) -> float:
    """Where units take from each other, a member's favourite also takes from itself, and a non-participant
    does not.

    With s for a tie's own share, non-participants then gain more by up to s / (1 - s) times what was taken.
    """
    excess = graph.off_graph
    spillover = found.pick("debiased", "spillover")
    plain = found.pick(found.direct_estimator)
    explained = 0.0
    if spillover and plain and spillover.interval.estimate * plain.interval.estimate < 0:
        taken = abs(spillover.interval.estimate) / graph.level
        own_share = min(graph.own_share, MOST_OWN_SHARE)
        explained = (1 - graph.along) * taken * own_share / (1 - own_share)
        if excess.value * plain.interval.estimate < 0:
            explained = 0.0
    return two_sided(studentised(max(abs(excess.value) - explained, 0), excess.error**2, 1.0))


def _spillover_found(nouns: Nouns) -> str:
    return f"Treated {nouns.units} affect {others(nouns)}"


def _graph_coverage(graph: AlongTheGraph, nouns: Nouns) -> Check:
    """Fails if too little of the activity follows a tie, since the estimate is scaled up for the rest."""
    if not graph.is_measured:
        detail = f"No event names any of the {nouns.units}, so the figure counts the ties in the graph alone."
        advice = (
            f"It misses any effect on {nouns.members} who have no tie yet. "
            "Name the unit as an event's `other`."
        )
        return check("graph_coverage", False, None, detail, advice, bears_on=("launch",))
    traffic = f"the events of {graph.borrowed_from!r}" if graph.borrowed_from else "this metric's activity"
    detail = f"Of {traffic}, {graph.along:.0%} runs along the graph."
    if graph.along < 1:
        detail += " The figure is scaled up for the rest, which assumes that new ties matter as old ones do."
    passed = 1 - graph.along <= policy().most_new_ties
    return check(
        "graph_coverage",
        passed,
        graph.along,
        detail,
        "Give a graph of more recent ties.",
        bears_on=("launch",),
    )


def _outside_units(graph: AlongTheGraph, nouns: Nouns) -> Check:
    """Fails if a launch to everyone rests much on units outside the experiment responding alike."""
    what = "activity is" if graph.is_measured else "ties are"
    detail = f"Of the audience, {graph.outside:.1%} of the {what} with {nouns.units} outside the experiment."
    if graph.outside > 0 and graph.is_for_everyone:
        detail += " The figure is for a launch to them too, and assumes that they would respond alike."
    elif graph.outside > 0:
        detail += " The figure is for a launch that leaves them out."
    passed = graph.outside <= policy().most_outside or not graph.is_for_everyone
    advice = "If they could never get the feature, set `launch: enrolled`."
    return check("outside_units", passed, graph.outside, detail, advice, bears_on=("launch",))


def beside_the_plain_test(found: MetricFindings, nouns: Nouns) -> str:
    """A sentence on how much of the plain test's effect was taken from other units."""
    plain = found.pick(found.direct_estimator)
    if plain is None:
        return (
            f"There is no plain test to compare, since the {nouns.units} have no totals of their own for it."
        )
    if not found.pick("debiased") or is_hopeless(found):
        return (
            f"The plain test on the totals of the {nouns.units} holds only if they take nothing "
            "from each other."
        )
    if differs_off_the_graph(found):
        return "The plain test also counts what happens off the graph, so it may be the nearer of the two."
    taken = found.pick("debiased", "taken_share")
    if taken is None:
        return f"The plain test on the totals of the {nouns.units} shows no clear change."
    share, lower, upper = taken.interval
    change = "rise" if plain.interval.estimate > 0 else "fall"
    fate = "was taken from" if change == "rise" else "went to"
    taking = f"of the {change} in the plain test {fate} {others(nouns)}"
    if upper < 0:
        return f"The plain test misses a part of the effect, since {others(nouns)} moved the same way."
    if lower <= 0:
        return f"Anything from none to {upper:.0%} {taking}."
    return f"About {share:.0%} {taking}, and most likely {lower:.0%} to {upper:.0%}."
