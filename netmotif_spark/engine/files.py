"""Files on any storage. Those on this machine's disk need no engine, so they outlast one that has died."""

import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Protocol
from urllib.parse import unquote

from netmotif_spark.spec.experiment import is_uri

REPLACE_ATTEMPTS = 4
# On these an object appears whole when it is closed, and a rename is a copy and a delete.
OBJECT_STORES = ("s3:", "s3a:", "gs:")


@dataclass(frozen=True)
class Entry:
    """A file or folder in a listing."""

    path: str
    is_folder: bool
    size: int
    modified: float  # Of a file. On an object store a folder has no true time.

    @property
    def name(self) -> str:
        return self.path.rsplit("/", 1)[-1]


def local_path(path: str) -> str | None:
    """Gives a path on this machine's disk, or None for a URI that is elsewhere."""
    if not is_uri(path):
        return path or None
    return re.sub(r"^file:(//)?", "", path) if path.startswith("file:") else None


def literal(path: str) -> str:
    """Spark's readers take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


class FileSystem(Protocol):
    """The few operations from which `Files` builds the rest."""

    def qualified(self, path: str) -> str:
        """With its scheme, and spelled in one way."""

    def status(self, path: str) -> Entry | None:
        """None if nothing is there."""

    def children(self, folder: str) -> list[Entry]:
        """Empty if there is no such folder. On an object store an empty folder may not exist at all."""

    def read(self, path: str, most: int, offset: int) -> bytes:
        """At most so many bytes."""

    def create(self, path: str, data: bytes) -> None:
        """With the folders above it."""

    def renamed(self, source: str, target: str) -> bool:
        """False if the target exists and this storage does not replace it."""

    def delete(self, path: str) -> None:
        """With all that it holds, if it exists."""


class LocalDisk:
    def qualified(self, path: str) -> str:
        return "file:/" + os.path.abspath(str(local_path(path))).lstrip("/")

    def status(self, path: str) -> Entry | None:
        try:
            found = os.stat(on_disk(path))
        except (FileNotFoundError, NotADirectoryError):
            return None
        return Entry(path, os.path.isdir(on_disk(path)), found.st_size, found.st_mtime)

    def children(self, folder: str) -> list[Entry]:
        try:
            names = os.listdir(on_disk(folder))
        except (FileNotFoundError, NotADirectoryError):
            return []
        paths = (f"{folder.rstrip('/')}/{name.decode(errors='surrogateescape')}" for name in names)
        # A broken link is listed, so that reading it fails.
        entries = (
            self.status(path) or os.path.islink(on_disk(path)) and Entry(path, False, 1, 0) for path in paths
        )
        return [entry for entry in entries if entry]

    def read(self, path: str, most: int, offset: int) -> bytes:
        with open(on_disk(path), "rb") as file:
            file.seek(offset)
            return file.read(min(most, os.fstat(file.fileno()).st_size))

    def create(self, path: str, data: bytes) -> None:
        os.makedirs(os.path.dirname(on_disk(path)), exist_ok=True)
        with open(on_disk(path), "wb") as file:
            file.write(data)

    def renamed(self, source: str, target: str) -> bool:
        os.replace(on_disk(source), on_disk(target))
        return True

    def delete(self, path: str) -> None:
        located = on_disk(path)
        if os.path.isdir(located) and not os.path.islink(located):
            shutil.rmtree(located, ignore_errors=True)  # Another run may be removing it too.
        else:
            with suppress(FileNotFoundError, NotADirectoryError):
                os.unlink(located)


def on_disk(path: str) -> bytes:
    """A local file's name in UTF-8, whatever this process's locale is."""
    return str(local_path(path)).encode(errors="surrogateescape")


class Files:
    """`remote` serves every path that is not local. An engine has its own: see `Engine.files`."""

    def __init__(self, remote: FileSystem | None = None) -> None:
        self._remote = remote

    def _system(self, path: str) -> FileSystem:
        return self._remote if self._remote and local_path(path) is None else LocalDisk()

    def qualified(self, path: str) -> str:
        """With its scheme, and spelled in one way."""
        return self._system(path).qualified(path)

    def from_url(self, url: str) -> str:
        """A location as a catalog or Delta reports it, without its percent signs."""
        return self.qualified(unquote(url))

    def status(self, path: str) -> Entry | None:
        """None if nothing is there."""
        return self._system(path).status(path)

    def exists(self, path: str) -> bool:
        """As a file or as a folder."""
        return self.status(path) is not None

    def children(self, folder: str) -> list[Entry]:
        """Empty if there is no such folder."""
        return self._system(folder).children(folder)

    def matching(self, folder: str, pattern: str) -> Iterator[Entry]:
        """What a glob names below a folder, whose own name is no glob."""
        first, _, rest = pattern.partition("/")
        for child in self.children(folder):
            if not fnmatchcase(child.name, first):
                continue
            if not rest:
                yield child
            elif child.is_folder:
                yield from self.matching(child.path, rest)

    def size(self, folder: str) -> int:
        """The bytes of all the files under it."""
        return sum(
            self.size(child.path) if child.is_folder else child.size for child in self.children(folder)
        )

    def read(self, path: str, most: int = 2**31 - 9, offset: int = 0) -> bytes:
        """At most so many bytes."""
        return self._system(path).read(path, most, offset)

    def delete(self, path: str) -> None:
        """With all that it holds."""
        self._system(path).delete(path)

    def write(self, path: str, data: bytes) -> None:
        """Readers never see half a file. Where a rename cannot replace one, they may briefly see none."""
        system = self._system(path)
        if path.startswith(OBJECT_STORES):
            system.create(path, data)
            return
        folder, name = path.rsplit("/", 1)
        draft = f"{folder}/.{name}.{uuid.uuid4().hex}"
        try:
            system.create(draft, data)
            for _ in range(REPLACE_ATTEMPTS):  # Another writer may put its own file there in between.
                if system.renamed(draft, path):
                    return
                if (found := system.status(path)) and not found.is_folder:
                    system.delete(path)
            raise OSError(f"Could not write {path}")
        except Exception:
            with suppress(Exception):
                system.delete(draft)
            raise

    def move(self, source: str, target: str) -> None:
        """A file, to a name that is free."""
        if not self._system(source).renamed(source, target):
            raise OSError(f"Could not write {target}")
