from datetime import date, datetime

from netmotif_spark.report.index import index_lines
from netmotif_spark.report.nights import CurrentRun
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Decision, Verdict
from netmotif_spark.results.runs import ListedRun

ONE, TWO = date(2026, 3, 1), date(2026, 3, 2)


def lines_of(*nights, failed=()):
    """Each night is (experiment, date, decision, the lower end of its one verdict)."""
    current = []
    for name, day, decision, lower in nights:
        ends = {"estimate": lower + 1, "ci_lower": lower, "ci_upper": lower + 2}
        ends |= {"lift": 0.1, "lift_lower": 0.0, "lift_upper": 0.2}
        verdict = Verdict(
            metric="y", variant="1", claim="about", trust="yes", confidence=0.95, reason="", **ends
        )
        current.append(
            CurrentRun(
                name, name, day, Findings([verdict, Decision(variant="1", decision=decision, reason="")])
            )
        )
    failure = {"as_of": TWO, "status": "failed", "error": "No such file.", "started_at": datetime(2026, 3, 3)}
    return index_lines(
        current, [ListedRun(experiment=it, experiment_key=it, run_id=it, **failure) for it in failed]
    )


def test_those_that_need_attention_come_first():
    lines = lines_of(
        ("a", TWO, "keep_running", -1),
        ("b", TWO, "ship", 1),
        ("c", TWO, "roll_back", -3),
        ("d", TWO, "unhealthy", 1),
        ("ended", ONE, "roll_back", -3),
        failed=["e"],
    )
    assert [line.experiment for line in lines] == ["e", "d", "c", "b", "a", "ended"]


def test_what_changed_since_the_night_before():
    moved, still = lines_of(
        ("a", ONE, "ship", 1), ("a", TWO, "ship", 2), ("b", ONE, "keep_running", -1), ("b", TWO, "ship", 1)
    )
    assert moved.changes == (
        "was keep running",
        "y: unclear → up, +10.0% [+0.0%, +20.0%]",
    ) and still.changes == ("no change",)
