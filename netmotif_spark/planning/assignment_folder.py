"""The folder of an assignment. A finished one may be in use, and is never changed.

Spark writes into a draft folder within it, and the parts are then moved out. While a draft is there, the
assignment is unfinished: our readers refuse it, and the next run starts it again.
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

RECORD = "_assignment.json"  # Readers of Parquet pass over a name that starts so.
PART = re.compile(r"part-\d+-.*\.parquet")


class AssignmentFolder:
    def __init__(self, job: Job, path: str) -> None:
        self.spark = job.root.spark
        self.files = job.root.files
        self.path = path
        self.uri = as_uri(path).rstrip("/")

    def record(self) -> dict[str, Any] | None:
        """How its assignment was drawn, if it says."""
        path = f"{self.uri}/{RECORD}"
        if not self.files.exists(path):
            return None
        try:
            record = json.loads(self.files.read(path))
            return record | {"seed": int(record["seed"])}
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path} is damaged. Pass a --seed that no earlier experiment had.") from None

    def require_room(self) -> None:
        """Refuses a folder that holds anything but an unfinished assignment."""
        contents = self._contents()
        is_ours = all(it.name == RECORD or PART.fullmatch(it.name) for it in contents)
        if contents and not (is_ours and self._drafts()):
            raise InputError(
                f"{self.path} is not empty, and may hold an assignment in use. Choose another --out."
            )
        require_shared_folder(self.spark, self.files, self.uri, "output")

    def write(self, assigned: DataFrame, record: dict[str, Any]) -> None:
        """All but `finish`."""
        self.require_room()
        # In this order, so that a full disk is freed first, and no part ever stands without a draft.
        for entry in (*self._contents(), *self._drafts()):
            self.files.delete(entry.path)
        draft = f"{self.uri}/{ASSIGNMENT_DRAFT}{uuid.uuid4().hex}"
        assigned.write.parquet(engine_of(self.spark).url(draft))
        self.files.write(f"{draft}/{RECORD}", b"")  # An object store keeps no empty folder.
        self.files.write(f"{self.uri}/{RECORD}", json.dumps(record, indent=1).encode())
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
        return [entry for entry in entries if entry.name == RECORD or not entry.name.startswith(("_", "."))]

    def _drafts(self) -> list[Entry]:
        return [it for it in self.files.children(self.uri) if it.name.startswith(ASSIGNMENT_DRAFT)]
