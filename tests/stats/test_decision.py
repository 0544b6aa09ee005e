"""The decision rule, on claims whose intervals are given, and the nightly looks."""

from datetime import date

import numpy as np
import pytest
from scipy.stats import norm

from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.decision.looks import Look, error_rate
from netmotif_spark.inference.checks import check
from netmotif_spark.results.evidence import Coefficient, ResponseEvidence
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Estimate
from netmotif_spark.results.rows import to_tables
from netmotif_spark.spec.metrics import Metric
from tests.helpers import one

GOAL, OTHER = Metric(name="goal"), Metric(name="other")
GUARD = Metric(name="guard", better="lower", guardrail=0.05)  # 5 standard errors of `measured`
FIRST, LAST = Look(1, 14), Look(14, 14)


def measured(metric, effect, naive=None, estimator="debiased", push=0.0, variant="1", wider=1):
    """An effect on a control mean of 100. Its standard error is 1, or for the estimator `wider`."""
    labels = {"metric": metric.name, "variant": variant}
    found = [ResponseEvidence(**labels, slope=Coefficient(push), spillover_p=2 * norm.sf(abs(push)))]
    for name, tau in (("naive", effect if naive is None else naive), (estimator, effect)):
        for estimand, value, error in (("tau", tau, 1), ("lift", tau / 100, 0.01), ("mu0", 100, 1)):
            error *= 1 if name == "naive" else wider
            ends = {"estimate": value, "ci_lower": value - 1.96 * error, "ci_upper": value + 1.96 * error}
            found.append(Estimate(**labels, **ends, estimator=name, estimand=estimand, std_error=error))
    return metric, found


def concluded(*each, look=None, checks=(), variants=("1",)):
    findings = Findings([*checks, *(record for _, found in each for record in found)])
    metrics = list(dict.fromkeys(metric for metric, _ in each))
    return to_tables(conclude(findings, metrics, variants, 0.95, look))


def decide(*each, **options):
    return one(concluded(*each, **options)["decisions"], variant="1")


@pytest.mark.parametrize(
    ("effects", "look", "decision", "words"),
    [
        ({GOAL: 2.1}, None, "ship", "improve goal."),
        ({GOAL: 2.1, OTHER: 0}, None, "keep_running", "No goal is yet"),  # Two goals need 2.24.
        ({GOAL: 2.3, OTHER: 0}, None, "ship", "improve goal."),
        ({GOAL: 2.1, Metric(name="other", better="neither"): -9}, None, "ship", "improve goal."),
        ({Metric(name="goal", better="lower"): -3}, None, "ship", "improve goal."),
        ({GOAL: 9, OTHER: -2.1}, None, "ship", "signs of harm to other"),
        ({GOAL: 9, OTHER: -3}, None, "roll_back", "worsen other."),
        ({GOAL: 9, GUARD: 2.5}, None, "ship", "keep every guardrail within its margin"),
        ({GOAL: 9, GUARD: 5}, None, "keep_running", "guardrail on guard is not yet shown"),
        ({GOAL: 9, GUARD: 8}, None, "roll_back", "break the guardrail on guard."),
        ({GOAL: 3}, FIRST, "keep_running", "No goal is yet"),  # An early night needs 3.36.
        ({GOAL: 3.4}, FIRST, "ship", "improve goal."),
        ({GOAL: 2.1}, LAST, "ship", "improve goal."),  # The last needs 2.05.
        ({GOAL: 2.0}, LAST, "no_difference", "No goal is shown"),
        ({GOAL: 2.1}, Look(15, 14), "ship", "no later event or exposure counts"),
    ],
)
def test_the_rule(effects, look, decision, words):
    found = decide(*(measured(metric, effect) for metric, effect in effects.items()), look=look)
    assert found["decision"] == decision and words in found["reason"]


def test_a_second_variant_raises_the_bar():
    both = measured(GOAL, 2.1), measured(GOAL, 0, variant="2")
    assert decide(*both, variants=("1", "2"))["decision"] == "keep_running"


@pytest.mark.parametrize(
    ("effect", "push", "decision"),
    [(5, 4, "ship"), (5, -4, "keep_running"), (-5, -4, "roll_back"), (-5, 4, "keep_running")],
)
def test_a_bound_decides_on_its_own_side_only(effect, push, decision):
    assert decide(measured(GOAL, effect, estimator="hajek", push=push))["decision"] == decision


def test_a_lower_bound_on_harm_cannot_clear_a_guardrail():
    found = decide(measured(GOAL, 9), measured(GUARD, 0, estimator="hajek", push=4))
    assert (found["decision"], found["naive_decision"]) == ("keep_running", "ship")


@pytest.mark.parametrize(
    ("p", "cause"), [(0.001, "what friends do"), (0.5, "more precise"), (None, "could not be tested")]
)
def test_the_reason_says_when_the_naive_figures_disagree(p, cause):
    each = [measured(GOAL, 9), measured(GUARD, 9, naive=0, push=norm.isf((p or 1) / 2))]
    if p is None:
        each[0] = GOAL, measured(GOAL, 9, estimator="hajek")[1][1:]  # With no test of spillover
    reason = decide(*each)["reason"]
    assert "An ordinary A/B test would have said ship." in reason and cause in reason


def test_an_invalidating_check_overrules_any_effect():
    found = decide(
        measured(GOAL, 9),
        checks=[check("sample_ratio", False, 0, "Too few in control.", severity="invalidates")],
    )
    assert found["decision"] == "unhealthy" and "Too few in control." in found["reason"]


@pytest.mark.parametrize("nights", [1, 2, 14, 90])
def test_the_planned_nights_share_the_whole_error_rate(nights):
    rates = [error_rate(0.95, Look(night, nights)) for night in range(1, nights + 1)]
    assert sum(rates) == pytest.approx(0.05) and rates[-1] > 0.025


def test_a_nights_verdict_widens_and_its_estimates_do_not(base):
    look = Look.on(date(2026, 3, 2), date(2026, 3, 1), date(2026, 3, 14))
    findings = base.analyze(look=look, replicates=63, adjusted=False, motifs=["q-frac"], k_fractions=[0.2])
    verdict, row = findings.verdicts[0], one(findings.estimates, estimator="debiased", estimand="tau")
    widths = np.array([it["ci_upper"] - it["ci_lower"] for it in (verdict, row)])
    widths[0] -= sum(
        it["below"] + it["above"] for it in findings.allowances if it["cause"] != "nightly_looks"
    )
    assert widths / row["std_error"] / 2 == pytest.approx(norm.isf([0.01 / 13 / 2, 0.025]), rel=0.005)
