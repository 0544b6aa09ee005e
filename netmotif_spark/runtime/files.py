"""Files on any storage that Spark can reach, through Hadoop."""

import re
import uuid
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from netmotif_spark.runtime.entries import Entry

CHUNK_BYTES = 1 << 22
REPLACE_ATTEMPTS = 4
# On these an object appears whole when it is closed, and a rename is a copy and a delete.
OBJECT_STORES = ("s3:", "s3a:", "gs:")


def local_path(uri: str) -> str | None:
    """None if the URI is not on this machine's disk."""
    return re.sub(r"^file:(//)?", "", uri) if uri.startswith("file:") else None


def literal(path: str) -> str:
    """Spark's readers take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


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
        """With its scheme, as Hadoop writes it."""
        system, located = self._open(path)
        return str(system.makeQualified(located).toString())

    def exists(self, path: str) -> bool:
        """As a file or as a folder."""
        system, located = self._open(path)
        return bool(system.exists(located))

    def delete(self, path: str) -> None:
        """With all that it holds."""
        system, located = self._open(path)
        system.delete(located, True)

    def from_url(self, url: str) -> str:
        """A location as a catalog or Delta reports it, without its percent signs."""
        return self.qualified(unquote(url))

    def status(self, path: str) -> Entry | None:
        """None if nothing is there."""
        system, located = self._open(path)
        return _entry(system.getFileStatus(located)) if system.exists(located) else None

    def matching(self, pattern: str) -> list[Entry]:
        """What a glob names."""
        system, located = self._open(pattern)
        return [_entry(found) for found in system.globStatus(located) or []]

    def children(self, folder: str) -> list[Entry]:
        """Empty if there is no such folder. On an object store an empty folder may not exist at all."""
        system, located = self._open(folder)
        try:
            return [_entry(found) for found in system.listStatus(located)]
        except Py4JJavaError as error:
            if "FileNotFoundException" in error.java_exception.getClass().getName():
                return []
            raise

    def size(self, folder: str) -> int:
        """The bytes of all the files under it."""
        system, located = self._open(folder)
        return int(system.getContentSummary(located).getLength())

    def read(self, path: str, most: int = 2**31 - 9, offset: int = 0) -> bytes:
        """At most so many bytes."""
        system, located = self._open(path)
        stream = system.open(located)
        try:
            stream.seek(offset)
            return bytes(stream.readNBytes(most))
        finally:
            stream.close()

    def write(self, path: str, data: bytes) -> None:
        """Readers never see half a file. Where a rename cannot replace one, they may briefly see none."""
        if path.startswith(OBJECT_STORES):
            self._create(path, data)
            return
        folder, name = path.rsplit("/", 1)
        draft = f"{folder}/.{name}.{uuid.uuid4().hex}"
        try:
            self._create(draft, data)
            for _ in range(REPLACE_ATTEMPTS):  # Another writer may put its own file there in between.
                if self._renamed(draft, path):
                    return
                system, located = self._open(path)
                system.delete(located, False)
            raise OSError(f"Could not write {path}")
        except Exception:
            with suppress(Exception):
                self.delete(draft)
            raise

    def move(self, source: str, target: str) -> None:
        """A file, to a name that is free."""
        if not self._renamed(source, target):
            raise OSError(f"Could not write {target}")

    def _create(self, path: str, data: bytes) -> None:
        system, located = self._open(path)
        stream = system.create(located, True)
        try:
            for low in range(0, len(data), CHUNK_BYTES):
                stream.write(data[low : low + CHUNK_BYTES])
        finally:
            stream.close()

    def _renamed(self, source: str, target: str) -> bool:
        """Onto a file that exists, HDFS and ABFS return false, and S3A raises, even behind a mount table."""
        system, located = self._open(source)
        try:
            return bool(system.rename(located, self._path(target)))
        except Py4JJavaError:
            if not self.exists(target):
                raise
            return False


def _entry(found: Any) -> Entry:
    return Entry(
        found.getPath().toString(), found.isDirectory(), found.getLen(), found.getModificationTime() / 1e3
    )
