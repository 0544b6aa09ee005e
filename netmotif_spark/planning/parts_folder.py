"""A folder of Parquet that a command writes: an assignment, or users' values.

Spark writes into a draft folder within it, and the parts are then moved out. While a draft is there, it is
unfinished: our readers refuse it, and the next run starts it again. A finished assignment may be in use, and
is never changed.
"""

import json
import re
import uuid
from typing import Any

from pyspark.sql import DataFrame

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.files import Entry
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.engine.shared_storage import require_shared_folder
from netmotif_spark.inputs.files.commits import ASSIGNMENT_DRAFT
from netmotif_spark.spec.experiment import as_uri

ASSIGNMENT = "_assignment.json"  # Readers of Parquet pass over a name that starts so.
VALUES = "_values.json"
PART = re.compile(r"part-\d+-.*\.parquet")


class PartsFolder:
    def __init__(self, job: Job, path: str, record_name: str = ASSIGNMENT) -> None:
        self.record_name = record_name  # Of the file that says what it holds
        self.spark = job.root.spark
        self.files = job.root.files
        self.path = path
        self.uri = as_uri(path).rstrip("/")

    def record(self) -> dict[str, Any] | None:
        """How its assignment was drawn, if it says."""
        path = f"{self.uri}/{self.record_name}"
        if not self.files.exists(path):
            return None
        try:
            record = json.loads(self.files.read(path))
            return record | {"seed": int(record["seed"])}
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path} is damaged. Pass a --seed that no earlier experiment had.") from None

    def require_room(self) -> None:
        """Refuses a folder that holds anything but an unfinished draft, or earlier values."""
        contents = self._contents()
        is_ours = all(it.name == self.record_name or PART.fullmatch(it.name) for it in contents)
        holds_values = self.record_name == VALUES and any(it.name == VALUES for it in contents)
        is_another_kind = self.record_name == VALUES and self.files.exists(f"{self.uri}/{ASSIGNMENT}")
        if is_another_kind or (contents and not (is_ours and (holds_values or self._drafts()))):
            in_use = ", and may hold an assignment in use" * (self.record_name == ASSIGNMENT)
            raise InputError(f"{self.path} is not empty{in_use}. Choose another --out.")
        require_shared_folder(self.spark, self.files, self.uri, "output")

    def write(self, rows: DataFrame, record: dict[str, Any]) -> None:
        """All but `finish`."""
        self.require_room()
        # In this order, so that a full disk is freed first, and no part ever stands without a draft.
        contents = sorted(self._contents(), key=lambda entry: entry.name == self.record_name)
        for entry in (*contents, *self._drafts()):
            self.files.delete(entry.path)
        draft = f"{self.uri}/{ASSIGNMENT_DRAFT}{uuid.uuid4().hex}"
        rows.write.parquet(engine_of(self.spark).url(draft))
        self.files.write(f"{draft}/{self.record_name}", b"")  # An object store keeps no empty folder.
        self.files.write(f"{self.uri}/{self.record_name}", json.dumps(record, indent=1).encode())
        parts = (it for it in self.files.children(draft) if not it.name.startswith(("_", ".")))
        for number, part in enumerate(parts):  # Engines name them differently.
            self.files.move(part.path, f"{self.uri}/part-{number:05}-{uuid.uuid4()}.parquet")
        self.files.write(f"{self.uri}/_SUCCESS", b"")

    def finish(self) -> None:
        """A command's very last step, since from here on its rerun is refused."""
        for draft in self._drafts():
            self.files.delete(draft.path)

    def _contents(self) -> list[Entry]:
        """The record, and all that a reader would take for rows."""
        entries = self.files.children(self.uri)
        return [
            entry
            for entry in entries
            if entry.name == self.record_name or not entry.name.startswith(("_", "."))
        ]

    def _drafts(self) -> list[Entry]:
        return [it for it in self.files.children(self.uri) if it.name.startswith(ASSIGNMENT_DRAFT)]
