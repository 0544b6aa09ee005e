"""What a run says on standard error: a line per stage, and signs of life while one lasts."""

import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread
from typing import Any, NamedTuple

from py4j.protocol import Py4JError
from pyspark.sql import SparkSession

from netmotif_spark.runtime.stopping import cancelled_by

REDRAW_SECONDS = 0.5
LOG_SECONDS = 30.0
TASKS_END_SECONDS = 5
BAR_WIDTH = 20
ERASE_LINE = "\r\x1b[K"
_WRITING = Lock()
_LIVE: list[str] = []  # The tags of the stages that want the terminal's last line. The newest has it.


class Tasks(NamedTuple):
    """Of a stage's running Spark jobs. How many more jobs it will start is not known."""

    done: int
    total: int


def duration(seconds: float) -> str:
    """In seconds, minutes or hours."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 100 * 60 else f"{seconds / 3600:.1f} h"


def say(text: str) -> None:
    """A line of its own, whatever bar is showing."""
    with _WRITING:
        print(ERASE_LINE * bool(_LIVE) + text, file=sys.stderr, flush=True)


def _columns() -> int:
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns or 80
    except (OSError, ValueError):
        return 80


class Progress:
    def __init__(self, spark: SparkSession, label: str) -> None:
        self.context = spark.sparkContext
        self.label = label
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Times a stage, labels its Spark jobs, and cancels them on a signal."""
        began = time.perf_counter()
        with self._marking_jobs(name) as tag, self._watching(name, tag):
            yield
        took = time.perf_counter() - began
        self.seconds[name] = round(self.seconds.get(name, 0) + took, 2)
        self.say(f"{name:<10} {took:6.1f} s")

    def say(self, text: str) -> None:
        """A progress line under the run's label."""
        say(f"[{self.label}] {text}")

    @contextmanager
    def _marking_jobs(self, name: str) -> Iterator[str]:
        """With a tag, since a job has only one group and that is the caller's."""
        earlier = self.context.getLocalProperty("spark.job.description")
        tag = f"netmotif-{uuid.uuid4().hex}"
        self.context.setJobDescription(f"netmotif {name}")
        self.context.addJobTag(tag)
        try:
            with cancelled_by(lambda: self.context.cancelJobsWithTag(tag)):
                yield tag
        except KeyboardInterrupt:
            with suppress(Exception):  # The same signal may have ended Java.
                self._end_tasks(tag)
            raise
        finally:
            with suppress(Py4JError, OSError):
                self.context.removeJobTag(tag)
                self.context.setLocalProperty("spark.job.description", earlier)  # type: ignore[arg-type]

    def _end_tasks(self, tag: str) -> None:
        """A cancelled task takes a moment to stop, and could still write to a folder that was removed."""
        self.context.cancelJobsWithTag(tag)
        context: Any = self.context._jsc
        deadline = time.monotonic() + TASKS_END_SECONDS
        while time.monotonic() < deadline:
            if not any(it.numRunningTasks() for it in context.sc().statusTracker().getExecutorInfos()):
                return
            time.sleep(0.1)

    @contextmanager
    def _watching(self, name: str, tag: str) -> Iterator[None]:
        on_terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        began = time.perf_counter()
        ended = Event()

        def watch() -> None:
            with suppress(Py4JError, OSError):  # If the JVM has died, the stage itself will say so.
                while not ended.wait(REDRAW_SECONDS if on_terminal else LOG_SECONDS):
                    tasks = self._tasks(tag)
                    spent = duration(time.perf_counter() - began)
                    if on_terminal:
                        self._draw(tag, name, tasks, spent)
                    else:
                        counted = f", with {tasks.done:,} of this step's {tasks.total:,} tasks done"
                        self.say(f"{name}: still running after {spent}{counted * bool(tasks.total)}")

        watcher = Thread(target=watch, daemon=True)
        _LIVE.extend([tag] * on_terminal)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()
            if on_terminal:
                with _WRITING:
                    _LIVE.remove(tag)
                    print(ERASE_LINE, end="", file=sys.stderr, flush=True)

    def _tasks(self, tag: str) -> Tasks:
        context: Any = self.context._jsc
        tracker = context.sc().statusTracker()
        done = 0
        total = 0
        jobs = set(tracker.getActiveJobIds()) & set(tracker.getJobIdsForTag(tag))
        found = (tracker.getJobInfo(job) for job in jobs)
        stages = {stage for job in found if job.isDefined() for stage in job.get().stageIds()}
        for stage in stages & set(tracker.getActiveStageIds()):
            if (info := tracker.getStageInfo(stage)).isDefined():
                done = done + info.get().numCompletedTasks()
                total = total + info.get().numTasks()
        return Tasks(min(done, total), total)

    def _draw(self, tag: str, name: str, tasks: Tasks, spent: str) -> None:
        filled = BAR_WIDTH * tasks.done // max(tasks.total, 1)
        counted = f" {tasks.done:,}/{tasks.total:,} tasks" * bool(tasks.total)
        line = f"{name:<10} [{'#' * filled:.<{BAR_WIDTH}}] {spent}{counted}"
        # A line that wrapped could not be erased, and a label's letters may be two columns wide.
        width = _columns() - 1
        line = f"[{self.label}] {line}" if 2 * len(self.label) + 3 + len(line) <= width else line[:width]
        with _WRITING:
            if _LIVE[-1] == tag:
                print(ERASE_LINE + line, end="", file=sys.stderr, flush=True)
