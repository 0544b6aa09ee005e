"""Lists and reads files, on this machine with no Spark, or anywhere else through Hadoop."""

import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Protocol

from netmotif_spark.runtime.entries import Entry

WILDCARD = re.compile(r"[*?\[{]")


class Storage(Protocol):
    def status(self, path: str) -> Entry | None:
        """None if nothing is there."""

    def children(self, folder: str) -> list[Entry]:
        """What a folder holds, or nothing if it is none."""

    def read(self, path: str, most: int, offset: int = 0) -> bytes:
        """At most so many bytes."""


class LocalStorage:
    def status(self, path: str) -> Entry | None:
        if not os.path.exists(path):
            return None
        return Entry(path, os.path.isdir(path), os.path.getsize(path), os.path.getmtime(path))

    def children(self, folder: str) -> list[Entry]:
        paths = [os.path.join(folder, name) for name in os.listdir(folder)] if os.path.isdir(folder) else []
        return [
            self.status(path) or Entry(path, False, 1, 0) for path in paths
        ]  # A broken link fails when read.

    def read(self, path: str, most: int, offset: int = 0) -> bytes:
        with open(path, "rb") as file:
            file.seek(offset)
            return file.read(most)


def is_hidden(name: str) -> bool:
    """As Spark and Hive have it: markers, checksums and unfinished work, but not a partition such as
    _day=1.
    """
    return name.startswith(("_", ".")) and "=" not in name


def expand(storage: Storage, pattern: str) -> tuple[str, list[Entry]]:
    """The folder that a glob starts from, and what it matches. `**` stands for any number of folders."""
    parts = pattern.rstrip("/").split("/")
    fixed = 1
    while fixed < len(parts) - 1 and not WILDCARD.search(parts[fixed]):
        fixed += 1
    while fixed < len(parts) - 1 and storage.status("/".join(parts[: fixed + 1])):  # Brackets in a real name
        fixed += 1
    root = storage.status("/".join(parts[:fixed]) or "/")
    return (root.path, list(_matches(storage, root, parts[fixed:]))) if root else (pattern, [])


def _matches(storage: Storage, entry: Entry, parts: list[str]) -> Iterator[Entry]:
    if not parts:
        yield entry
    elif entry.is_folder:
        first, *rest = parts
        if first == "**":
            yield from _matches(storage, entry, rest)
        for child in storage.children(entry.path):
            if child.name == first or (not is_hidden(child.name) and _fits(child.name, first)):
                yield from _matches(storage, child, parts if first == "**" else rest)


def _fits(name: str, pattern: str) -> bool:
    if choice := re.search(r"\{([^{}]*)\}", pattern):
        before = pattern[: choice.start()]
        after = pattern[choice.end() :]
        return any(_fits(name, before + option + after) for option in choice[1].split(","))
    return fnmatchcase(name, re.sub(r"\\(.)", r"[\1]", pattern.replace("[^", "[!")))
