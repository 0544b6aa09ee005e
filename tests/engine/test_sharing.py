"""A session and an output that belong to someone else too."""

import json
import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from netmotif_spark import InputError, analyze
from netmotif_spark.engine.settings import BUCKET_SETTING, bucket_bytes, own_session
from netmotif_spark.run import pipeline
from tests.engines import configured
from tests.helpers import SPEC, assert_same_estimates, delta

THEIRS = {
    "spark.sql.sources.partitionOverwriteMode": "dynamic",
    "spark.sql.session.timeZone": "America/Los_Angeles",
    "spark.sql.catalog.other": "org.apache.spark.sql.execution.datasources.v2.jdbc.JDBCTableCatalog",
    "spark.sql.catalog.other.url": "jdbc:derby:memory:other;create=true",
    "spark.sql.defaultCatalog": "other",
    BUCKET_SETTING: "600m",
}


@pytest.mark.java
def test_threads_leave_the_callers_settings_alone_and_do_not_depend_on_them(
    spark, sample, published, tmp_path
):
    edges, units = sample
    spark._jvm.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    spark.createDataFrame(edges).createOrReplaceTempView("their_view")
    # Spread over one day in UTC, which is two days in Los Angeles.
    stamped = spark.createDataFrame(units).selectExpr("*", "timestamp_seconds(1772323200 + id * 57) AS ts")
    inputs = {
        "edges": {"table": "their_view"},
        "units": {"treatment": "z", "where": "to_date(ts) = '{as_of}'"},
    }
    with configured(spark, THEIRS), ThreadPoolExecutor(2) as pool:
        before = spark.conf.getAll
        specs = (
            SPEC | inputs | {"experiment": zone, "time_zone": zone, "output": tmp_path}
            for zone in ("UTC", "Asia/Tokyo")
        )
        runs = [pool.submit(analyze, spec, units=stamped, as_of="2026-03-01") for spec in specs]
        while not all(run.done() for run in runs):
            assert spark.conf.getAll == before
            time.sleep(0.5)
    assert_same_estimates(runs[0].result().estimates, published[1].estimates)
    counted = {
        row.experiment: json.loads(row.input_counts)["units"] for row in delta(tmp_path, "runs").itertuples()
    }
    assert counted == {"UTC": 1500, "Asia/Tokyo": (units.id * 57 < 15 * 3600).sum()}


def test_sizes_are_read_as_spark_spells_them(spark):
    own = own_session(spark)
    for text, size in (("600m", 600 << 20), ("2GB", 2 << 30), ("6e8", 6e8)):
        own.conf.set(BUCKET_SETTING, text)
        assert bucket_bytes(own) == size
    own.conf.set(BUCKET_SETTING, "plenty")
    with pytest.raises(InputError, match="bucketBytes is 'plenty'. Give a size"):
        own_session(own)


@pytest.mark.parametrize(
    ("obstacle", "output", "message"),
    [
        ("checks/mine.csv", None, "mine.csv is in the way of the table 'checks'"),
        ("reports", None, "Cannot write to the output"),
        (None, {"schema": "default"}, "no lasting metastore"),
        (None, {"schema": "absent"}, "no lasting metastore"),
        (None, "nowhere://bucket/out", "connector is installed"),
    ],
)
@pytest.mark.java
def test_a_bad_output_fails_before_the_work(spark, sample, tmp_path, monkeypatch, obstacle, output, message):
    monkeypatch.setattr(pipeline, "_enrol", lambda *_: pytest.fail("the work began"))
    if obstacle:
        (tmp_path / obstacle).parent.mkdir(exist_ok=True)
        (tmp_path / obstacle).write_text("mine")
    with pytest.raises(InputError, match=message):
        analyze(SPEC | {"output": output or tmp_path}, edges=sample[0], units=sample[1])
    assert not obstacle or (tmp_path / obstacle).read_text() == "mine"


DAMAGE = {
    "lost": lambda part: part.unlink(),
    "cut short": lambda part: part.write_bytes(part.read_bytes()[:-9]),
    "copied": lambda part: shutil.copy(part, part.with_name("part-9.parquet")),
    "rewritten": lambda part: os.utime(part, (0, 0)),
    "bad marker": lambda part: (part.parents[1] / "numbers.json").write_text('{"data"'),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.each_engine
def test_a_damaged_stage_is_built_again(job, tmp_path, damage):
    def stage():
        return job.root.checkpoint("numbers", lambda _: job.root.spark.range(100, numPartitions=3)).count()

    stage()
    DAMAGE[damage](next((tmp_path / "work").glob("*/[!.]*.parquet")))
    assert (stage(), job.root.reused) == (100, [])
    assert (stage(), job.root.reused) == (100, ["numbers"])


def test_remembered_sums_that_changed_are_forgotten(job, tmp_path):
    job.root.remember("sums", b"12\n34")
    assert job.root.recall("sums") == b"12\n34"
    (tmp_path / "work/sums").write_bytes((tmp_path / "work/sums").read_bytes().replace(b"\n34", b"\n35"))
    assert job.root.recall("sums") is None
