"""What a product manager reads, over all the runs of a small study."""

import re
from dataclasses import fields
from functools import cache

import numpy as np
import pytest

from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.conclusion import conclude
from netmotif_spark.decision.looks import Look
from netmotif_spark.report.markdown import MOST_LINES, as_text, night_in_markdown, run_in_markdown
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.story import Story
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Allowance, Decision, Verdict
from netmotif_spark.results.runs import RunFacts
from netmotif_spark.simulation.bipartite.planting import AudienceScenario, PlantedWorld
from netmotif_spark.simulation.bipartite.trials import METHOD, AudienceTrial
from netmotif_spark.simulation.bipartite.worlds import generate_world
from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.spec.metrics import Metric
from tests.helpers import DAY, simulated

MODELS = ["sized", "taking", "base", "two-hop", "diminishing", "congestion", "linear-in-means", "rare"]
ROLES = [
    {},
    {"spillover": "none"},
    {"spillover": "additive"},
    {"guardrail": 0.05, "better": "lower"},
    {"spillover": "not_harmful"},
    {"better": "neither"},
    {"better": "lower"},
    {"guardrail": 0.05},
]
JARGON = re.compile(
    r"p [=<]|`|\bspec\b|±|naive|tipping|allowance|interference|spillover|\bnan\b|\binf\b|n/a|(?-i:None)", re.I
)


def reading_of(findings, metrics, look):
    variants = sorted({it.variant for it in findings.decisions})
    own = {None, *(it.name for it in metrics)}
    kept = Findings(
        it for it in findings if it.metric in own and not isinstance(it, Verdict | Decision | Allowance)
    )
    spec = {
        "metrics": [it.model_dump(by_alias=True, exclude_none=True) for it in metrics],
        "units": {"treated": variants},
        "confidence": 0.95,
        "design": {},
        "launch": "everyone",
    }
    facts = RunFacts(
        **dict.fromkeys(it.name for it in fields(RunFacts))
        | {"experiment": "study", "as_of": DAY, "spec": spec}
    )
    return RunResults(facts, Findings([*kept, *conclude(kept, metrics, variants, 0.95, look)]))


@cache
def readings():
    """Each run is decided again with its metrics in other roles, alone and together, and on two nights."""
    graph = watts_strogatz(1500, 8, 0.5, 0)
    runs = [(it.findings, MODELS) for it in simulated(graph, {"models": MODELS, "variants": 2}, runs=4)]
    log = generate_world("groups", 3000, 0)
    for taken in (0, 0.5, 1):
        trial = AudienceTrial(PlantedWorld(log, AudienceScenario(taken=taken), np.arange(log.units), 0))
        runs.append((trial.findings(trial.world.draw(np.random.default_rng(1))), [METHOD.metrics[0].name]))
    found = []
    for findings, names in runs:
        for shift in range(len(ROLES)):
            metrics = [Metric(name=name, **ROLES[(at + shift) % len(ROLES)]) for at, name in enumerate(names)]
            found += [
                reading_of(findings, metrics, Look(14, 14)),
                reading_of(findings, metrics[:2], Look(3, 14)),
            ]
    return found


def stories():
    return [Story.of(reading, answer) for reading in readings() for answer in reading.answers]


def test_the_study_meets_every_kind_of_result():
    assert {it.standing for it in stories()} == {
        "better",
        "worse",
        "within_margin",
        "beyond_margin",
        "changed",
        "unclear",
    }
    assert {it.answer.verdict.claim for it in stories()} >= {"about", "at_least", "none"}


def test_each_metric_gets_a_few_short_sentences_with_no_jargon():
    for story in stories():
        assert len(story.body) <= 5 and max(len(it.split()) for it in [story.lead, *story.body]) <= 32
        assert not JARGON.search(" ".join([story.lead, *story.body])), story.body


def test_every_number_of_the_lead_is_the_verdicts_and_is_a_percentage():
    for story in stories():
        verdict = story.answer.verdict
        if lift := verdict.relative_effect:
            shown = [float(it) / 100 for it in re.findall(r"([+-][\d.]+)%", story.lead)]
            claimed = [it for it in asserted(verdict.claim, lift) if np.isfinite(it)]
            assert shown == pytest.approx(claimed[-len(shown) :], abs=0.0006) and shown
            assert ("includes no change" in story.lead) == (verdict.claim == "about" and lift.holds(0))


def test_no_sentence_contradicts_the_interval_the_colour_or_the_decision():
    for story in stories():
        verdict, metric, action = story.answer.verdict, story.answer.options, story.decision.decision
        gain = asserted(verdict.claim, verdict.effect).times(metric.sign)
        text = " ".join(story.body)
        if story.tone == "good":
            assert verdict.trust == "yes" and (gain.lower > 0 or "That is within" in text)
        if story.standing in ("worse", "beyond_margin"):
            assert action == "roll_back" and gain.upper < 0
        if action == "ship" and metric.role == "guardrail":
            assert story.standing == "within_margin"
        if metric.role == "goal" and story.standing == "unclear" and not gain.holds(0):
            assert "the bar is higher" in text
        assert "run on" not in text or action == "keep_running"
    for reading in readings():
        for decision in reading.decisions:
            standings = {it.verdict.standing for it in reading.of_variant(decision.variant)}
            assert (decision.decision == "roll_back") == bool(standings & {"worse", "beyond_margin"})
            assert decision.decision != "ship" or "better" in standings
            assert not JARGON.search(decision.reason), decision.reason


def test_a_chat_message_has_at_most_fifteen_lines_and_leads_with_what_went_wrong():
    for reading in readings():
        lines = run_in_markdown(reading, "report.html").splitlines()
        assert len(lines) <= MOST_LINES and lines[-1] == "Report: report.html"
        if any(it.decision == "roll_back" for it in reading.decisions):
            assert re.search("worse|beyond its margin", next(it for it in lines if it.startswith("- ")))
    reading = readings()[0]
    many = reading.decisions * 10
    crowded = RunResults(
        reading.run, Findings([*(it for it in reading.findings if not isinstance(it, Decision)), *many])
    )
    assert len(run_in_markdown(crowded, None).splitlines()) == MOST_LINES
    failed = [
        {"experiment": f"e{n}", "as_of": "2026-03-01", "status": "failed", "error": "a\nb"} for n in range(40)
    ]
    assert len(night_in_markdown({"succeeded": 0, "failed": 40, "runs": failed}).splitlines()) == MOST_LINES


def test_a_name_stays_text_in_markdown():
    assert as_text("order_value _x_ [a](b)\n<!channel>") == r"order_value \_x\_ \[a\](b) \<!channel\>"
