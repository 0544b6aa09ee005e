"""Storage through Hadoop, with the session's own connectors and credentials."""

from functools import cached_property
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.sql import SparkSession

from netmotif_spark.engine.files import Entry

CHUNK_BYTES = 1 << 22


class HadoopFileSystem:
    def __init__(self, spark: SparkSession) -> None:
        self._spark: Any = spark

    @cached_property
    def _conf(self) -> Any:
        return self._spark._jsparkSession.sessionState().newHadoopConf()

    @cached_property
    def _path(self) -> Any:
        return self._spark._jvm.org.apache.hadoop.fs.Path

    def _open(self, path: str) -> tuple[Any, Any]:
        located = self._path(path)
        return located.getFileSystem(self._conf), located

    def qualified(self, path: str) -> str:
        system, located = self._open(path)
        return str(system.makeQualified(located).toString())

    def status(self, path: str) -> Entry | None:
        system, located = self._open(path)
        return _entry(system.getFileStatus(located)) if system.exists(located) else None

    def children(self, folder: str) -> list[Entry]:
        system, located = self._open(folder)
        try:
            return [_entry(found) for found in system.listStatus(located)]
        except Py4JJavaError as error:
            if "FileNotFoundException" in error.java_exception.getClass().getName():
                return []
            raise

    def read(self, path: str, most: int, offset: int) -> bytes:
        system, located = self._open(path)
        stream = system.open(located)
        try:
            stream.seek(offset)
            return bytes(stream.readNBytes(most))
        finally:
            stream.close()

    def create(self, path: str, data: bytes) -> None:
        system, located = self._open(path)
        stream = system.create(located, True)
        try:
            for low in range(0, len(data), CHUNK_BYTES):
                stream.write(data[low : low + CHUNK_BYTES])
        finally:
            stream.close()

    def renamed(self, source: str, target: str) -> bool:
        """Onto a file that exists, HDFS and ABFS return false, and S3A raises, even behind a mount table."""
        system, located = self._open(source)
        try:
            return bool(system.rename(located, self._path(target)))
        except Py4JJavaError:
            if self.status(target) is None:
                raise
            return False

    def delete(self, path: str) -> None:
        system, located = self._open(path)
        system.delete(located, True)


def _entry(found: Any) -> Entry:
    return Entry(
        found.getPath().toString(), found.isDirectory(), found.getLen(), found.getModificationTime() / 1e3
    )
