"""Which folders of a `work_dir` are ours, who is using them, and their removal."""

import json
import os
import re
import socket
import time
from typing import Literal, get_args

import psutil

from netmotif_spark.engine.files import Entry, Files

Kind = Literal["graphs", "runs", "scratch"]
KINDS = get_args(Kind)
USED = "used"
HOLDER = "held-"
MARK = b"netmotif-spark\n"
IN_USE_SECONDS = 86400
KEY = "[0-9a-f]{32}"


def this_process() -> bytes:
    """The content of a holder's file."""
    return json.dumps([_process_space(), os.getpid(), psutil.Process().create_time()]).encode()


def _process_space() -> str:
    """Containers can share a host's name and yet number their processes apart."""
    namespace = "/proc/self/ns/pid"
    return f"{socket.gethostname()} {os.readlink(namespace) if os.path.islink(namespace) else ''}"


def is_alive(files: Files, holder: Entry, grace_seconds: float = IN_USE_SECONDS) -> bool:
    """A process on another machine cannot be asked, so it counts as alive for `grace_seconds`."""
    try:
        space, pid, started = json.loads(files.read(holder.path))
        if space == _process_space():
            return abs(psutil.Process(pid).create_time() - started) < 60  # A set clock moves it a little.
    except psutil.NoSuchProcess:
        return False
    except Exception:  # Its process may have just removed it.
        pass
    return holder.modified > time.time() - grace_seconds


def holders(entries: list[Entry]) -> list[Entry]:
    """Picks from a folder's entries the files by which runs hold it."""
    return [entry for entry in entries if re.fullmatch(HOLDER + KEY, entry.name)]


def sweep(files: Files, work_dir: str, keep_days: float, kinds: tuple[str, ...] = KINDS) -> None:
    """Removes what no run has claimed for so long, and the scratch data of runs that have died."""
    kept_seconds = max(keep_days * 86400, IN_USE_SECONDS)
    oldest = time.time() - kept_seconds
    for kind in kinds:
        for marker in list(files.matching(f"{work_dir}/{kind}", f"*/{USED}")):
            if (kind == "scratch" or marker.modified < oldest) and _is_our_marker(files, marker):
                folder = marker.path.removesuffix(f"/{USED}")
                held_by = holders(files.children(folder))
                abandoned = bool(held_by) or marker.modified < oldest
                if abandoned and not any(is_alive(files, holder, kept_seconds) for holder in held_by):
                    remove_whole(files, folder)


def _is_our_marker(files: Files, marker: Entry) -> bool:
    return not marker.is_folder and files.read(marker.path, len(MARK) + 1) == MARK


def remove_whole(files: Files, folder: str) -> None:
    """The data go first, then the holders and then the mark, so that a sweep takes up a removal cut short."""
    entries = [entry for entry in files.children(folder) if entry.name != USED]
    held_by = holders(entries)
    for entry in sorted(entries, key=lambda entry: entry in held_by):
        files.delete(entry.path)
    files.delete(folder)
