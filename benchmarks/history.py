"""Gives an output a past without running it: copies of its one night, dated earlier, a commit and a file
each.

No file is merged with another, so this is the worst that a year can leave behind.
"""

import json
import time
from datetime import timedelta
from pathlib import Path

import pyarrow as pa
from deltalake import DeltaTable
from pyarrow import parquet

from netmotif_spark.tables.schemas import PARTITION, SCHEMAS


def add_earlier_nights(output: Path, nights: int) -> None:
    for table in (output / name for name in SCHEMAS if (output / name).exists()):
        night = {
            file: parquet.ParquetFile(file, coerce_int96_timestamp_unit="us").read()
            for file in table.glob(f"{PARTITION}=*/*.parquet")
        }
        version = DeltaTable(table).version()
        for back in range(1, nights + 1):
            added = [_copy(table, file, rows, back) for file, rows in night.items() if len(rows)]
            actions = [{"commitInfo": {"operation": "WRITE"}}, *({"add": add} for add in added)]
            (table / f"_delta_log/{version + back:020}.json").write_text("\n".join(map(json.dumps, actions)))
        DeltaTable(table).create_checkpoint()


def _copy(table: Path, file: Path, rows: pa.Table, days_back: int) -> dict[str, object]:
    """Writes the rows under an earlier date, and returns the file's entry in the log."""
    changed = {
        "as_of": rows["as_of"][0].as_py() - timedelta(days_back),
        "run_id": f"{rows['run_id'][0]}-{days_back}",
    }
    for name, value in changed.items():
        rows = rows.set_column(rows.column_names.index(name), name, pa.repeat(value, len(rows)))
    copy = file.with_name(f"{days_back}-{file.name}")
    parquet.write_table(rows, copy, use_deprecated_int96_timestamps=True)
    return {
        "path": str(copy.relative_to(table)),
        "partitionValues": {PARTITION: file.parent.name.partition("=")[2]},
        "size": copy.stat().st_size,
        "modificationTime": int(time.time() * 1000),
        "dataChange": True,
    }
