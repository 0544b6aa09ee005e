"""Every midnight comes from Spark's rules, whatever Python's are.

The two differ for Vancouver in December 2026, unless Java is newer than its move to one time all year.
"""

from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from netmotif_spark.engine.job import job_in
from netmotif_spark.inputs.files.zones import session_zone
from netmotif_spark.inputs.phases import with_settled_phases
from tests.engines import in_zone
from tests.inputs.test_steps import ramp_spec
from tests.warehouse import START, Warehouse

pytestmark = pytest.mark.each_engine

VANCOUVER = "America/Vancouver"


@pytest.mark.parametrize("name", [VANCOUVER, "Australia/Lord_Howe", "America/Santiago", "+05:30"])
def test_a_zone_converts_as_spark_does_through_gaps_and_repeats(spark, name):
    own = in_zone(spark, name)
    zone = session_zone(own, date(2026, 1, 1), date(2026, 12, 31))
    times = pd.date_range("2026-01-01", "2027-01-01", freq="10min", unit="us")
    rows = own.createDataFrame(pd.DataFrame({"micros": times.asi8, "text": times.astype(str)}))
    rows = rows.withColumn("clock", F.timestamp_micros("micros").cast("timestamp").cast("string"))
    found = (
        rows.withColumn("instant", F.unix_micros(F.col("text").cast("timestamp")))
        .orderBy("micros")
        .toPandas()
    )
    np.testing.assert_array_equal(zone.clocks(times.asi8), pd.DatetimeIndex(found.clock).as_unit("us").asi8)
    np.testing.assert_array_equal(zone.instants(times.asi8), found.instant)


def test_events_on_the_clock_fall_on_their_own_dates(spark, tmp_path):
    shop, later = Warehouse(tmp_path), pd.Timestamp("2026-12-01") - START
    shop.units["seen"] = START + later
    orders = shop.tables["orders"] = shop.events(3, -2, 16).assign(ts=lambda it: it.ts + later)
    with job_in(in_zone(spark, VANCOUVER), str(tmp_path / "work"), "test") as job:
        values, _ = shop.read(job, date(2026, 12, 14), start="2026-12-01", time_zone=VANCOUVER)
    inside = orders[(orders.ts >= "2026-12-01") & (orders.ts < "2026-12-15")]
    np.testing.assert_array_equal(values.orders, inside.groupby("user_id").size())


def test_a_phase_with_an_offset_begins_at_that_instant(spark):
    instant, own = datetime(2026, 12, 10, 17, tzinfo=UTC), in_zone(spark, VANCOUVER)
    spec = with_settled_phases(own, ramp_spec({"start": instant, "p": 0.5}, time_zone=VANCOUVER))
    begins = F.unix_seconds(F.lit(str(spec.design.phases[-1].start)).cast("timestamp"))
    assert own.range(1).select(begins).first()[0] == instant.timestamp()
