"""What a Parquet file's footer says of its columns, with each time as its writer meant it."""

import base64
import json
from dataclasses import dataclass

import pyarrow as pa
from pyarrow import parquet


@dataclass(frozen=True)
class Footer:
    fields: tuple[pa.Field, ...]
    int96: frozenset[str]

    @classmethod
    def of(cls, file: parquet.ParquetFile) -> "Footer":
        """`file` reads INT96 as microseconds."""
        int96 = frozenset(column.path for column in file.schema if column.physical_type == "INT96")
        instants = int96 - _wall_clocks(file, int96) if int96 else int96
        fields = (
            pa.field(it.name, pa.timestamp("us", "UTC")) if it.name in instants else it.remove_metadata()
            for it in file.schema_arrow
        )
        return cls(tuple(fields), int96)

    @property
    def names(self) -> list[str]:
        return [field.name for field in self.fields]


def _wall_clocks(file: parquet.ParquetFile, int96: frozenset[str]) -> set[str]:
    """INT96 does not say whether it has a zone. Spark and Hive convert it to UTC, and Impala does not.

    Arrow and pandas store either kind, and record which.
    """
    notes = file.metadata.metadata or {}
    if b"ARROW:schema" in notes:
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(notes[b"ARROW:schema"])))
        return {field.name for field in written if not getattr(field.type, "tz", None)}
    if b"pandas" in notes:
        columns = json.loads(notes[b"pandas"])["columns"]
        return {str(column["name"]) for column in columns if column["pandas_type"] != "datetimetz"}
    return set(int96) if (file.metadata.created_by or "").startswith("impala") else set()
