"""Interrupts a command at each step at which it writes, by a kill or by a disk that really is full."""

import os
import shutil
import subprocess
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from threading import RLock

import pandas as pd
import pytest
from pyarrow import parquet
from pyspark.sql import DataFrameWriter
from pyspark.sql.connect.readwriter import DataFrameWriter as ConnectedWriter

from netmotif_spark.engine import claims
from netmotif_spark.engine.files import Files, LocalDisk
from netmotif_spark.tables.store import Store

WRITES = (
    (LocalDisk, "create"),
    (LocalDisk, "renamed"),
    (Files, "delete"),
    (claims, "remove_whole"),
    (Store, "commit"),
    (DataFrameWriter, "parquet"),
    (ConnectedWriter, "parquet"),
    (Path, "write_text"),
    (Path, "replace"),
    (parquet, "write_table"),
    (pd.DataFrame, "to_parquet"),
)


@contextmanager
def before_each_write(act):
    """Calls `act` with the step's number. Threads take turns, so that nothing changes while it runs."""
    turn, steps = RLock(), count()

    def watched(write):
        def step(*arguments, **options):
            with turn:
                act(next(steps))
                return write(*arguments, **options)

        return step

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in WRITES:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield


def restore(copy, folder):
    """In its own place, since checkpoints list their files by their whole paths."""
    for child in folder.iterdir():
        shutil.rmtree(child) if child.is_dir() else child.unlink()
    shutil.copytree(copy, folder, dirs_exist_ok=True)


def left_by_kills(run, folder, copies):
    """A copy of the folder before each step, wherever it has changed."""
    states = {}

    def keep(step):
        files = frozenset((it, it.is_file() and it.stat().st_size) for it in folder.rglob("*"))
        if files not in states:
            states[files] = (step, shutil.copytree(folder, copies / str(step)))

    with before_each_write(keep), pytest.MonkeyPatch.context() as patch:
        dead = claims.this_process().replace(b", %d," % os.getpid(), b", %d," % 2**30)
        patch.setattr(claims, "this_process", lambda: dead)
        assert run() == 0
    return list(states.values())


@contextmanager
def small_disk(folder):
    """A file system of its own, which only root can mount."""
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", folder]).returncode:
        pytest.skip("a full disk is a small tmpfs, and mounting one needs root")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def filling_at(step, folder):
    """From that step on the disk has no room, but for what the command itself frees."""
    filler = folder / "filler"

    def fill(number):
        if number == step:
            with filler.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, shutil.disk_usage(folder).free)

    with before_each_write(fill):
        yield
    filler.unlink(missing_ok=True)
