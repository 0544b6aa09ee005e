"""Which of a folder's files their writer has committed. The others are a failed or a replaced job's."""

import json
import re
from collections.abc import Iterable
from urllib.parse import unquote

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.files import Entry, Files
from netmotif_spark.inputs.files.globs import is_hidden

STREAM_LOG = "_spark_metadata"
ASSIGNMENT_DRAFT = "_unfinished-assignment-"  # Then a key. It is there until `netmotif cluster` has finished.
DATABRICKS_PART = re.compile(r"part-\d+-tid-(\d+)-.*")


def uncommitted(files: Files, root: str, paths: Iterable[str]) -> set[str]:
    """Picks the files that their writer has not committed. All of them are under `root`."""
    by_folder: dict[str, list[str]] = {}
    for path in paths:
        folder, _, name = path.rpartition("/")
        by_folder.setdefault(folder, []).append(name)
    streamed = _committed_by_a_stream(files, root)
    left_out = set()
    for folder, names in by_folder.items():
        failed = _uncommitted_on_databricks(files, folder, names)
        if streamed is not None:
            failed |= set(names) - streamed
        left_out |= {f"{folder}/{name}" for name in failed}
    return left_out


def _committed_by_a_stream(files: Files, root: str) -> set[str] | None:
    """The names in the log of a streaming sink. None if the folder is no sink."""
    logs = [entry for entry in files.children(f"{root}/{STREAM_LOG}") if not is_hidden(entry.name)]
    lines = (line for log in logs for line in files.read(log.path, log.size).splitlines()[1:])
    return {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines} if logs else None


def _uncommitted_on_databricks(files: Files, folder: str, names: list[str]) -> set[str]:
    """A job leaves `_started_ID`, and then `_committed_ID` with the parts that it added and removed."""
    jobs = {name: found[1] for name in names if (found := DATABRICKS_PART.fullmatch(name))}
    if not jobs:
        return set()
    entries = {entry.name: entry for entry in files.children(folder)}
    commits = {name: _commit(files, it) for name, it in entries.items() if name.startswith("_committed_")}
    removed = {name for commit in commits.values() for name in commit["removed"]}
    # VACUUM removes the markers of old jobs, and a copy of the parts alone has none.
    may_lack_markers = not commits or any(name.startswith("_committed_vacuum") for name in commits)

    def was_added(name: str, job: str) -> bool:
        if commit := commits.get(f"_committed_{job}"):
            return name in commit["added"]
        return may_lack_markers and f"_started_{job}" not in entries

    return {name for name, job in jobs.items() if not was_added(name, job)} | removed.intersection(names)


def _commit(files: Files, marker: Entry) -> dict[str, set[str]]:
    try:
        listed = json.loads(files.read(marker.path, marker.size))
        return {change: set(listed.get(change, ())) for change in ("added", "removed")}
    except (ValueError, AttributeError, TypeError):
        raise InputError(
            f"{marker.path} is damaged or still being written, so it is not known which parts beside it "
            "count. Wait for the export, or make it again."
        ) from None
