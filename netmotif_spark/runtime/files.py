"""Files on any storage that Spark can reach, through Hadoop."""

import re
import uuid
from dataclasses import dataclass
from typing import Any

from pyspark.sql import SparkSession

CHUNK_BYTES = 1 << 22


def literal(path: str) -> str:
    """Spark's readers take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


@dataclass(frozen=True)
class Entry:
    path: str
    is_folder: bool
    size: int
    modified: float


class Files:
    def __init__(self, spark: SparkSession) -> None:
        jvm: Any = spark._jvm
        self._hadoop = jvm.org.apache.hadoop
        self._path = self._hadoop.fs.Path
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        # A local checksum is a second file, which two racing writers could leave at odds with the first.
        self._raw_local = self._hadoop.fs.RawLocalFileSystem()
        self._raw_local.initialize(jvm.java.net.URI("file:///"), self._conf)

    def _open(self, path: str) -> tuple[Any, Any]:
        located = self._path(path)
        return self._raw_local if path.startswith("file:") else located.getFileSystem(self._conf), located

    def qualified(self, path: str) -> str:
        system, located = self._open(path)
        return str(system.makeQualified(located).toString())

    def exists(self, path: str) -> bool:
        system, located = self._open(path)
        return bool(system.exists(located))

    def delete(self, path: str) -> None:
        system, located = self._open(path)
        system.delete(located, True)

    def matching(self, pattern: str) -> list[Entry]:
        system, located = self._open(pattern)
        return [
            Entry(
                found.getPath().toString(),
                found.isDirectory(),
                found.getLen(),
                found.getModificationTime() / 1e3,
            )
            for found in system.globStatus(located) or []
        ]

    def children(self, folder: str) -> list[Entry]:
        return self.matching(literal(folder) + "/*")

    def read(self, path: str, most: int = 2**31 - 9) -> bytes:
        system, located = self._open(path)
        stream = system.open(located)
        try:
            return bytes(stream.readNBytes(most))
        finally:
            stream.close()

    def write(self, path: str, data: bytes) -> None:
        """Readers never see half a file."""
        folder, name = path.rsplit("/", 1)
        system, draft = self._open(f"{folder}/.{name}.{uuid.uuid4().hex}")
        stream = system.create(draft, True)
        try:
            for low in range(0, len(data), CHUNK_BYTES):
                stream.write(data[low : low + CHUNK_BYTES])
        finally:
            stream.close()
        if not system.rename(draft, self._path(path)):  # Some systems will not rename onto a file.
            self.delete(path)
            if not system.rename(draft, self._path(path)):
                raise OSError(f"Could not write {path}")
