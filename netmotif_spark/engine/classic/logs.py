"""Where embedded Spark's own log goes."""

import os
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from netmotif_spark.common.home import cache_home

KEPT_SECONDS = 7 * 86400
MARK = b"# The log of a Spark that netmotif-spark started\n"


def new_log() -> str:
    """The path for this process's Spark log. Old ones are removed."""
    folder = cache_home() / "logs"
    log = folder / f"spark-{os.getpid()}-{uuid.uuid4().hex[:8]}.log"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("spark-*.log"):
            with suppress(OSError):
                if old.stat().st_mtime < time.time() - KEPT_SECONDS and _is_ours(old):
                    old.unlink()
        log.write_bytes(MARK)
    except OSError:
        return os.devnull
    return str(log)


def _is_ours(log: Path) -> bool:
    with log.open("rb") as file:
        return file.read(len(MARK)) == MARK


@contextmanager
def children_write_to(path: str) -> Iterator[None]:
    """The JVM inherits these descriptors, so its noise stays off the terminal for its whole life."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with open(path, "ab") as log:
            for descriptor in saved:
                os.dup2(log.fileno(), descriptor)
            yield
    finally:
        for descriptor, original in saved.items():
            os.dup2(original, descriptor)
            os.close(original)
