"""Which files a path stands for, their format and their first bytes. Local paths need no Spark."""

import bz2
import gzip
import io
import re
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import unquote

from netmotif_spark.common.decoding import encoding_of
from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.engine.files import Entry, Files
from netmotif_spark.inputs.files.commits import ASSIGNMENT_DRAFT, STREAM_LOG, uncommitted
from netmotif_spark.inputs.files.globs import expand, is_hidden
from netmotif_spark.inputs.files.line_limit import (
    MAX_LINE_BYTES,
    after_last_line,
    line_too_long,
    refuse_long_lines,
)
from netmotif_spark.spec.data import Source
from netmotif_spark.spec.experiment import is_uri

if TYPE_CHECKING:
    from netmotif_spark.inputs.files.footers import Footer

SAMPLE_BYTES = 1 << 18
COMPRESSED_BLOCK_BYTES = 1 << 20  # bzip2 yields nothing of a block until it has all of it.
FOOTER_BYTES = 1 << 16
FILES_AT_ONCE = 16
MARKERS = re.compile(
    rf".*\.crc|\.DS_Store|_(SUCCESS|assignment\.json|(common_)?metadata|(committed|started)_.*)|{STREAM_LOG}"
)
UNFINISHED = ("._COPYING_", ".inprogress", ".crdownload")
COMPRESSIONS = {b"\x1f\x8b": ".gz"} | {b"BZh%d" % level: ".bz2" for level in range(1, 10)}
UNREADABLE = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"ORC": "an ORC file",
    b"Obj\x01": "an Avro file",
    b"ARROW1": "an Arrow or Feather file",
}


def compression_of(data: bytes) -> str | None:
    """The usual suffix of a file that starts with these bytes, if it is compressed."""
    return next((suffix for mark, suffix in COMPRESSIONS.items() if data.startswith(mark)), None)


def decompressed(stored: IO[bytes]) -> Any:
    """A file's content."""
    compression = compression_of(stored.read(4))
    stored.seek(0)
    if compression is None:
        return stored
    return gzip.GzipFile(fileobj=stored) if compression == ".gz" else bz2.BZ2File(stored)


@dataclass(frozen=True)
class Sample:
    data: bytes
    whole: bool
    compression: str | None


class Listing:
    """`sizes` has every file that will be read, and no other."""

    def __init__(self, source: Source, files: Files | None = None) -> None:
        self.path = source.path or ""
        self.notes = list[str]()
        self.files = files or Files()
        self._plain_folders: set[str] = set()
        self.is_delta = source.format == "delta" or self._holds(self.path, "_delta_log")
        self.root, self.sizes = (self.path, {}) if self.is_delta else self._expand()
        if not self.sizes and not self.is_delta:
            raise InputError(f"{self.path}: there is no such file, or it is empty. Check the path.")
        self.format = "delta" if self.is_delta else source.format or self._detect()
        if self.format not in ("delta", "parquet"):
            self._refuse_long_lines()

    @cached_property
    def partitions(self) -> dict[str, set[str]]:
        """The values of each `name=value` folder below the path."""
        found: dict[str, set[str]] = {}
        for path in self.sizes:
            for folder in path.removeprefix(self.root).split("/")[:-1]:
                name, is_partition, value = folder.partition("=")
                if name and is_partition:
                    found.setdefault(name, set()).add(value)
        return found

    def sample(self, path: str) -> Sample:
        """A text file's first bytes, decompressed. There are more if a long line would take most of them."""
        most = SAMPLE_BYTES
        while True:
            sample = self._first_bytes(path, most)
            unfinished = len(sample.data) - after_last_line(sample.data)
            if unfinished > MAX_LINE_BYTES:
                raise line_too_long(path)
            if sample.whole or unfinished <= most // 2:
                return sample
            most *= 2

    def _first_bytes(self, path: str, most: int) -> Sample:
        data = bytearray()
        try:
            stored = self.files.read(path, most + COMPRESSED_BLOCK_BYTES)
            with decompressed(io.BytesIO(stored)) as file:
                while len(data) <= most and (piece := file.read1(most + 1 - len(data))):
                    data += piece
            is_whole = len(data) <= most and len(stored) == self.sizes[path]
        except EOFError:  # Only its start was read. If that is all there is, the executors will say so.
            is_whole = False
        except (OSError, zlib.error) as error:
            raise InputError(
                f"{path}: cannot be read ({error}). Check that it is whole and readable."
            ) from None
        return Sample(bytes(data[:most]), is_whole, compression_of(stored))

    def _refuse_long_lines(self) -> None:
        """In plain files. Compressed ones are left to the executors."""

        def refuse(path: str) -> None:
            if not compression_of(self.files.read(path, 4)):
                refuse_long_lines(self.files, path, self.sizes[path])

        with ThreadPoolExecutor(FILES_AT_ONCE) as pool:
            list(pool.map(refuse, [path for path, size in self.sizes.items() if size > MAX_LINE_BYTES]))

    def footer(self, path: str) -> "Footer":
        """A Parquet file's columns, read from its last bytes."""
        from pyarrow import ArrowException, BufferReader, parquet

        from netmotif_spark.inputs.files.footers import Footer

        size = self.sizes[path]
        tail = self.files.read(path, FOOTER_BYTES, max(size - FOOTER_BYTES, 0))
        if not tail.endswith(b"PAR1"):
            if self.files.read(path, 4) == b"PAR1":
                raise InputError(f"{path} is a damaged or unfinished Parquet file. Export it again.")
            raise InputError(
                f"{path} is not plain Parquet. Move it, or pick the files with a glob such as *.parquet."
            )
        length = min(int.from_bytes(tail[-8:-4], "little") + 8, size)
        footer = tail[-length:] if length <= len(tail) else self.files.read(path, length, size - length)
        try:
            file = parquet.ParquetFile(BufferReader(b"PAR1" + footer), coerce_int96_timestamp_unit="us")
            return Footer.of(file)
        except (ArrowException, OSError) as error:
            raise InputError(
                f"{path}: its Parquet footer cannot be read ({error}). Export it again."
            ) from None

    def _holds(self, folder: str, name: str) -> bool:
        return self.files.status(f"{folder.rstrip('/')}/{name}") is not None

    def _expand(self) -> tuple[str, dict[str, int]]:
        named = self.files.status(self.path)
        root, pending = (named.path, [named]) if named else expand(self.files, self.path)
        sizes = {}
        hidden = list[Entry]()
        while pending:
            entry = pending.pop()
            for child in self.files.children(entry.path) if entry.is_folder else ():
                (hidden if is_hidden(child.name) else pending).append(child)
            if not entry.is_folder and entry.size:
                sizes[entry.path] = entry.size
        for folder in {path.rpartition("/")[0] for path in sizes}:
            self._refuse_inside_table(folder)
        if unfinished := [path for path in sizes if path.endswith(UNFINISHED)]:
            raise InputError(f"{min(unfinished)} is still being written. Wait for it, or remove it.")
        if lone := [path for path in sizes if is_hidden(path.rpartition("/")[2])]:
            raise InputError(f"{min(lone)}: Spark skips files whose name starts with _ or a dot. Rename it.")
        if skipped := [
            entry.name
            for entry in hidden
            if (entry.size or entry.is_folder) and not MARKERS.fullmatch(entry.name)
        ]:
            self.notes.append(
                f"{self.path}: skipped {examples(skipped)}, since a name that starts with _ or a dot is "
                "hidden."
            )
        if any(entry.name.startswith(ASSIGNMENT_DRAFT) for entry in hidden):
            raise InputError(f"{self.path} is an unfinished assignment. Run its `netmotif cluster` again.")
        is_lone_file = named and not named.is_folder
        left_out = set() if is_lone_file else uncommitted(self.files, root, sizes)
        if left_out and left_out == set(sizes):
            raise InputError(
                f"{self.path}: none of its files was committed by the job that wrote them. "
                "Wait for the export, or make it again."
            )
        if left_out:
            self.notes.append(
                f"{self.path}: skipped {len(left_out):,} file(s) of a job that failed or was replaced, such "
                f"as {min(left_out).rpartition('/')[2]}."
            )
        return root, {path: size for path, size in sorted(sizes.items()) if path not in left_out}

    def _refuse_inside_table(self, folder: str) -> None:
        """Only a table's log says which of its files still count. The rest hold deleted and replaced rows."""
        parts = folder.split("/")
        for depth in range(len(parts), 2 if is_uri(folder) and "://" in folder else 1, -1):
            table = "/".join(parts[:depth])
            if table not in self._plain_folders and (kind := self._table_kind(table)):
                keys = (part.partition("=") for part in self.path.removeprefix(table).split("/"))
                where = " AND ".join(
                    f"{key} = '{unquote(value)}'" for key, _, value in keys if value and "*" not in value
                )
                fix = (
                    f"Give `path: {table}`"
                    if kind == "Delta"
                    else "Read it through the catalog, with `table`"
                )
                raise InputError(
                    f"{self.path} reaches inside the {kind} table {table}, whose files also hold deleted "
                    "rows. "
                    + (f"{fix}, and `where: {where}`." if where else f"{fix}, with `where` to pick rows.")
                )
            self._plain_folders.add(table)

    def _table_kind(self, folder: str) -> str | None:
        try:
            if self._holds(folder, "_delta_log") or self._holds(folder, ".hoodie"):
                return "Delta" if self._holds(folder, "_delta_log") else "Hudi"
            logs = self.files.children(f"{folder}/metadata")
        except Exception:  # Folders above the path may be closed to us, and each store says so its own way.
            return None
        return "Iceberg" if any(entry.name.endswith(".metadata.json") for entry in logs) else None

    def _detect(self) -> str:
        paths = list(self.sizes)
        by_ending = {re.sub(r".*?(\.[a-z]+)?(\.gz|\.bz2)?$", r"\1", path): path for path in paths}
        formats = {self._format_of(path) for path in {paths[0], paths[-1], *by_ending.values()}}
        if len(formats) > 1:
            raise InputError(
                f"{self.path} mixes formats ({examples(formats)}). Pick one with a glob such as *.csv."
            )
        return formats.pop()

    def _format_of(self, path: str) -> str:
        data = self._first_bytes(path, 400).data
        if data.startswith(b"PAR1"):
            return "parquet"
        for mark, kind in UNREADABLE.items():
            if data.startswith(mark) and not data[:64].decode("latin-1").replace("\n", "").isprintable():
                raise InputError(f"{path} is {kind}. Save it as CSV (plain or gzip), JSON Lines or Parquet.")
        start = "".join(data.decode(encoding_of(data), "ignore").split())
        if start.startswith("[{"):
            raise InputError(f"{path} is one JSON array. Save it as JSON Lines, one object a line.")
        return "jsonl" if start.startswith('{"') else "csv"
