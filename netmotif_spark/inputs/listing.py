"""Which files a path stands for, their format and their first bytes. Local paths need no Spark."""

import bz2
import glob
import os
import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from netmotif_spark.errors import InputError, examples
from netmotif_spark.spec.data import Source
from netmotif_spark.spec.experiment import is_uri

if TYPE_CHECKING:
    from netmotif_spark.runtime.files import Files

SAMPLE_BYTES = 1 << 18
COMPRESSIONS = {b"\x1f\x8b": ".gz"} | {b"BZh%d" % level: ".bz2" for level in range(1, 10)}
UNREADABLE = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"ORC": "an ORC file",
}


def compression_of(data: bytes) -> str | None:
    return next((suffix for mark, suffix in COMPRESSIONS.items() if data.startswith(mark)), None)


@dataclass(frozen=True)
class Sample:
    data: bytes
    whole: bool
    compression: str | None


class Listing:
    def __init__(self, source: Source, files: "Files | None" = None) -> None:
        self.path = source.path or ""
        self.remote = files if is_uri(self.path) else None
        self.is_delta = source.format == "delta" or self._exists(f"{self.path}/_delta_log")
        self.sizes = {} if self.is_delta else self._expand()
        if not self.sizes and not self.is_delta:
            raise InputError(f"{self.path}: there is no such file, or it is empty. Check the path.")
        self.format = "delta" if self.is_delta else source.format or self._detect()

    def sample(self, path: str, most: int = SAMPLE_BYTES) -> Sample:
        try:
            if self.remote:
                data = self.remote.read(path, most * 4)
            else:
                with open(path, "rb") as file:
                    data = file.read(most * 4)
            compression, whole = compression_of(data), len(data) < most * 4
            if compression:
                inflater = zlib.decompressobj(31) if compression == ".gz" else bz2.BZ2Decompressor()
                data = inflater.decompress(data, most + 1)
                whole = inflater.eof and not inflater.unused_data
        except (OSError, zlib.error) as error:
            raise InputError(
                f"{path}: cannot be read ({error}). Check that it is whole and readable."
            ) from None
        return Sample(data[:most], whole and len(data) <= most, compression)

    def _exists(self, path: str) -> bool:
        return self.remote.exists(path) if self.remote else os.path.exists(path)

    def _matching(self, pattern: str, is_glob: bool, children: bool = False) -> list[tuple[str, bool, int]]:
        if self.remote:
            from netmotif_spark.runtime.files import literal

            entries = self.remote.matching((pattern if is_glob else literal(pattern)) + "/*" * children)
            return [(entry.path, entry.is_folder, entry.size) for entry in entries]
        paths = glob.glob((pattern if is_glob else glob.escape(pattern)) + "/*" * children)
        return [(path, os.path.isdir(path), os.path.getsize(path)) for path in paths]

    def _expand(self) -> dict[str, int]:
        named = self._exists(self.path)
        pending, sizes = self._matching(self.path, is_glob=not named), {}
        while pending:
            path, is_folder, size = pending.pop()
            is_marker = os.path.basename(path).startswith(("_", ".")) and "=" not in os.path.basename(path)
            if is_marker and not (named and path.endswith(os.path.basename(self.path.rstrip("/")))):
                continue
            if is_folder:
                pending += self._matching(path, is_glob=False, children=True)
            elif size:
                sizes[path] = size
        return dict(sorted(sizes.items()))

    def _detect(self) -> str:
        paths = list(self.sizes)
        formats = {self._format_of(path) for path in {paths[0], paths[-1]}}
        if len(formats) > 1:
            raise InputError(
                f"{self.path} mixes formats ({examples(formats)}). Pick one with a glob such as *.csv."
            )
        return formats.pop()

    def _format_of(self, path: str) -> str:
        data = self.sample(path).data
        if data.startswith(b"PAR1"):
            return "parquet"
        for mark, kind in UNREADABLE.items():
            if data.startswith(mark) and not data[:64].decode("latin-1").replace("\n", "").isprintable():
                raise InputError(f"{path} is {kind}. Save it as CSV (plain or gzip), JSON Lines or Parquet.")
        start = data[:400].translate(None, b"\x00\xef\xbb\xbf\xff\xfe \t\r\n")
        if start.startswith(b"[{"):
            raise InputError(f"{path} is one JSON array. Save it as JSON Lines, one object a line.")
        return "jsonl" if start.startswith(b'{"') else "csv"
