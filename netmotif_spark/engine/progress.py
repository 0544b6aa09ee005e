"""What a run says on standard error: a line per stage, and signs of life while one lasts."""

import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread

from pyspark.sql import SparkSession

from netmotif_spark.engine.interface import RunningJobs, TaskCount
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.stopping import cancelled_by

REDRAW_SECONDS = 0.5
LOG_SECONDS = 30.0
TASKS_END_SECONDS = 5
BAR_WIDTH = 20
ERASE_LINE = "\r\x1b[K"
_WRITING = Lock()
_LIVE: list[str] = []  # The tags of the stages that want the terminal's last line. The newest has it.


def duration(seconds: float) -> str:
    """Writes a duration in seconds, minutes or hours."""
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


@contextmanager
def _stoppable(jobs: RunningJobs) -> Iterator[None]:
    try:
        with cancelled_by(jobs.cancel):
            yield
    except KeyboardInterrupt:
        with suppress(Exception):  # The same signal may have ended Java.
            jobs.cancel()
            deadline = time.monotonic() + TASKS_END_SECONDS
            # A task that is still running could write to a folder that was removed.
            while not jobs.have_ended() and time.monotonic() < deadline:
                time.sleep(0.1)
        raise


class Progress:
    def __init__(self, spark: SparkSession, label: str) -> None:
        self.engine = engine_of(spark)
        self.label = label
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Times a stage, labels its Spark jobs, and cancels them on a signal."""
        began = time.perf_counter()
        with (
            self.engine.labelled_jobs(f"netmotif {name}") as jobs,
            _stoppable(jobs),
            self._watching(name, jobs),
        ):
            yield
        took = time.perf_counter() - began
        self.seconds[name] = round(self.seconds.get(name, 0) + took, 2)
        self.say(f"{name:<10} {took:6.1f} s")

    def say(self, text: str) -> None:
        """A progress line under the run's label."""
        say(f"[{self.label}] {text}")

    @contextmanager
    def _watching(self, name: str, jobs: RunningJobs) -> Iterator[None]:
        tag = uuid.uuid4().hex
        on_terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        began = time.perf_counter()
        ended = Event()

        def watch() -> None:
            with suppress(Exception):  # If the engine has died, the stage itself will say so.
                while not ended.wait(REDRAW_SECONDS if on_terminal else LOG_SECONDS):
                    tasks = jobs.count_tasks()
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

    def _draw(self, tag: str, name: str, tasks: TaskCount, spent: str) -> None:
        filled = BAR_WIDTH * tasks.done // max(tasks.total, 1)
        counted = f" {tasks.done:,}/{tasks.total:,} tasks" * bool(tasks.total)
        line = f"{name:<10} [{'#' * filled:.<{BAR_WIDTH}}] {spent}{counted}"
        # A line that wrapped could not be erased, and a label's letters may be two columns wide.
        width = _columns() - 1
        line = f"[{self.label}] {line}" if 2 * len(self.label) + 3 + len(line) <= width else line[:width]
        with _WRITING:
            if _LIVE[-1] == tag:
                print(ERASE_LINE + line, end="", file=sys.stderr, flush=True)
