"""Of a folder that Databricks wrote, only the committed parts are read."""

import json

import pytest

from netmotif_spark import InputError
from netmotif_spark.inputs.files.listing import Listing
from netmotif_spark.spec.data import Source

pytestmark = pytest.mark.each_engine


def part(job, attempt=1):
    return f"part-00000-tid-{job}-0b5f2c1e-6d0a-4f43-9d59-3c1f6f1f0a77-{attempt}-1-c000.csv"


def commit(*added, removed=()):
    return json.dumps({"added": added, "removed": removed})


GOOD = {"_started_2": "", "_committed_2": commit(part(2)), part(2): "1,2\n", "_SUCCESS": ""}
FOLDERS = {
    "a failed job": (GOOD | {"_started_1": "", part(1): "1,2\n"}, [2]),
    "a failed job that left no marker": (GOOD | {part(1): "1,2\n"}, [2]),
    "a task that ran twice": (GOOD | {part(2, attempt=7): "1,2\n"}, [2]),
    "an overwrite": (GOOD | {"_committed_3": commit(part(3), removed=[part(2)]), part(3): "1,2\n"}, [3]),
    "an append": (GOOD | {"_committed_3": commit(part(3)), part(3): "3,4\n"}, [2, 3]),
    "an append long ago, after VACUUM": (GOOD | {"_committed_vacuum9": commit(), part(1): "3,4\n"}, [1, 2]),
    "a copy of the parts alone": ({part(1): "1,2\n", part(2): "3,4\n"}, [1, 2]),
}


def make(folder, files):
    folder.mkdir(parents=True)
    for name, content in files.items():
        (folder / name).write_text(content)


@pytest.mark.parametrize("path", ["export", "export/day=1", "export/*/*.csv"])
@pytest.mark.parametrize("case", FOLDERS)
def test_only_committed_parts_count_and_the_run_says_so(tmp_path, case, path):
    files, jobs = FOLDERS[case]
    make(tmp_path / "export/day=1", files)
    listing = Listing(Source(path=f"{tmp_path}/{path}"))
    assert [it.rpartition("/")[2] for it in listing.sizes] == list(map(part, jobs))
    skipped = sum(name.startswith("part") for name in files) - len(jobs)
    assert ["skipped 1 file(s) of a job that failed" in it for it in listing.notes] == [True] * skipped


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"_started_1": "", part(1): "1,2\n"}, "none of its files was committed"),
        (GOOD | {"_committed_2": '{"add'}, "_committed_2 is damaged or still being written"),
    ],
)
def test_an_export_that_has_not_finished_is_refused(tmp_path, files, message):
    make(tmp_path / "export", files)
    with pytest.raises(InputError, match=message):
        Listing(Source(path=str(tmp_path / "export")))
