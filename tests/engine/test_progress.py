import re
import sys
import time

import pytest

from netmotif_spark.engine import progress

pytestmark = pytest.mark.java


def four_slow_tasks(job):
    with job.progress.stage("motifs"):
        # Staggered, since Spark skips an update of its counts that comes right after another.
        job.root.spark.sparkContext.parallelize([0.7, 1.4, 1.4, 1.4], 4).foreach(time.sleep)


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.1)
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.1)
    monkeypatch.setenv("TERM", "xterm")


def test_a_log_gets_whole_lines_with_sparks_task_counts(job, capsys):
    four_slow_tasks(job)
    said = capsys.readouterr().err
    assert re.search(
        r"(?m)^\[test\] motifs: still running after \d+ s, with [123] of this step's 4 tasks done$", said
    )
    assert "\r" not in said and "\x1b" not in said and not job.root.spark.sparkContext.getJobTags()


def test_a_terminal_gets_a_bar_that_leaves_only_the_stages_line(job, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    four_slow_tasks(job)
    *bars, last = capsys.readouterr().err.split(progress.ERASE_LINE)
    assert any(re.fullmatch(r"\[test\] motifs +\[#+\.+\] \d+ s [123]/4 tasks", bar) for bar in bars)
    assert "\n" not in "".join(bars) and re.fullmatch(r"\[test\] motifs +[\d.]+ s\n", last)
