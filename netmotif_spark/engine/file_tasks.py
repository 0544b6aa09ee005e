"""Python tasks that each read files: inputs that the engine's own readers cannot take, and shared values."""

import io
import pickle
import uuid
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from hashlib import sha256
from typing import IO, Any, NamedTuple
from urllib.parse import quote

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.files import local_path, on_disk
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.tasks import Batches, in_python
from netmotif_spark.engine.workspace import Workspace

FILE_URL = "_metadata.file_path"
WHOLE_FILE_BYTES = 1 << 30
COPIES_OF_A_FILE = 4  # That a task holds, when it is sent one whole
PIECE_BYTES = 1 << 24


class Piece(NamedTuple):
    """A task's share of a file: the `number`th, of as many as its `siblings`."""

    url: str
    number: int = 0
    siblings: int = 1


ReadFile = Callable[[IO[bytes], Piece], Batches]


def read_in_python(
    spark: SparkSession,
    sizes: Mapping[str, int],
    read: ReadFile,
    schema: str | StructType,
    splits: bool = False,
) -> DataFrame:
    """The rows that `read` finds in these files. With `splits`, several tasks may share a large one.

    A task opens a local file itself. It may lack the credentials for any other, so that is sent to it whole.
    """
    engine = engine_of(spark)
    if all(map(local_path, sizes)):
        counts = {
            path: min(1 + size // PIECE_BYTES, engine.cores) if splits else 1 for path, size in sizes.items()
        }
        pieces = [(path, number, count) for path, count in counts.items() for number in range(count)]
        tasks = min(len(pieces), engine.cores)
        numbers = spark.range(len(pieces), numPartitions=tasks)
        return in_python(numbers, partial(_read_local, pieces, read), schema)
    most = min(WHOLE_FILE_BYTES, engine.task_bytes / COPIES_OF_A_FILE)
    largest = max(sizes, key=lambda path: sizes[path])
    if sizes[largest] > most:
        raise InputError(
            f"{largest} must be read whole, and is over {most / 1e6:,.0f} MB. Split it, or put it in a "
            "mounted folder."
        )
    reader, urls = engine.reader_of(list(sizes))
    whole = reader.format("binaryFile").load(urls).select("content", FILE_URL)
    return in_python(whole, partial(_read_sent, read), schema)


def _read_local(pieces: list[tuple[str, int, int]], read: ReadFile, batches: Batches) -> Batches:
    for batch in batches:
        for path, number, count in (pieces[at] for at in batch["id"].to_pylist()):
            with open(on_disk(path), "rb") as file:
                yield from read(file, Piece(f"file:{quote(on_disk(path), '/=')}", number, count))


def _read_sent(read: ReadFile, batches: Batches) -> Batches:
    for batch in batches:
        for content, url in zip(*batch.columns, strict=True):
            yield from read(io.BytesIO(content.as_py()), Piece(url.as_py()))


def map_numbers(workspace: Workspace, function: Callable[[int], Any], count: int) -> list[Any]:
    """`function` of each number below `count`, in order. It may be large, so tasks get it as a file."""
    spark = workspace.spark
    path = f"{workspace.folder}/{uuid.uuid4().hex}.pickle"
    pickled = cloudpickle.dumps(function)
    workspace.files.write(path, pickled)
    digest = sha256(pickled).digest()
    tasks = min(count, engine_of(spark).cores)
    calls = (partial(_call, range(first, count, tasks), digest) for first in range(tasks))
    frames = (
        read_in_python(spark, {path: len(pickled)}, call, "number long, result binary") for call in calls
    )
    rows = reduce(DataFrame.union, frames).collect()
    workspace.files.delete(path)
    return [pickle.loads(row.result) for row in sorted(rows, key=lambda row: row.number)]


def _call(numbers: Iterable[int], digest: bytes, file: IO[bytes], piece: Piece) -> Batches:
    pickled = file.read()
    if sha256(pickled).digest() != digest:  # Unpickling runs code, and others may write to `work_dir`.
        raise OSError(f"{piece.url} has changed since it was written.")
    function = pickle.loads(pickled)
    del pickled
    for number in numbers:
        yield pa.record_batch({"number": [number], "result": [cloudpickle.dumps(function(number))]})
