"""Globs in the paths of inputs, and the names that they pass over."""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase

from netmotif_spark.engine.files import Entry, Files

WILDCARD = re.compile(r"[*?\[{]")


def is_hidden(name: str) -> bool:
    """Tells whether Spark and Hive pass over a name.

    They do for markers, checksums and unfinished work, but not a partition such as _day=1.
    """
    return name.startswith(("_", ".")) and "=" not in name


def expand(files: Files, pattern: str) -> tuple[str, list[Entry]]:
    """The folder that a glob starts from, and what it matches. `**` stands for any number of folders."""
    parts = pattern.rstrip("/").split("/")
    fixed = 1
    while fixed < len(parts) - 1 and not WILDCARD.search(parts[fixed]):
        fixed += 1
    while fixed < len(parts) - 1 and files.status("/".join(parts[: fixed + 1])):  # Brackets in a real name
        fixed += 1
    root = files.status("/".join(parts[:fixed]) or "/")
    return (root.path, list(_matches(files, root, parts[fixed:]))) if root else (pattern, [])


def _matches(files: Files, entry: Entry, parts: list[str]) -> Iterator[Entry]:
    if not parts:
        yield entry
    elif entry.is_folder:
        first, *rest = parts
        if first == "**":
            yield from _matches(files, entry, rest)
        for child in files.children(entry.path):
            if child.name == first or (not is_hidden(child.name) and _fits(child.name, first)):
                yield from _matches(files, child, parts if first == "**" else rest)


def _fits(name: str, pattern: str) -> bool:
    if choice := re.search(r"\{([^{}]*)\}", pattern):
        before = pattern[: choice.start()]
        after = pattern[choice.end() :]
        return any(_fits(name, before + option + after) for option in choice[1].split(","))
    return fnmatchcase(name, re.sub(r"\\(.)", r"[\1]", pattern.replace("[^", "[!")))
