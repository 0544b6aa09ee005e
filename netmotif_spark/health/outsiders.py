"""How many units the units' friends know, for those inside the experiment and for those outside."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from netmotif_spark.blocks.records import Added, Record, Stacked, drain
from netmotif_spark.blocks.visiting import routed, unchanged
from netmotif_spark.engine.partitions import as_array, deliver, post, tables_in
from netmotif_spark.engine.settings import (
    flat_rows,
)
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.edges import Induced, friends_per_sampled
from netmotif_spark.kernels.distinct import count_distinct

BUCKETS = 2  # The sample is bounded.


@dataclass(frozen=True)
class EdgeEnds(Record):
    """An edge may be listed several times."""

    friend: Stacked  # [end]
    unit: Stacked  # [end]
    is_outside: Stacked  # [end]: whether the friend is


@dataclass(frozen=True)
class LogMoments(Record):
    sums: Added  # [(inside, outside), (friends, sum of x, of x^2)]: x is the logarithm of the units known


def friends_inside(induced: Induced, scratch: Workspace) -> np.ndarray | None:
    """Sums up how many units the friends inside and outside know, for `outsiders_alike`.

    On a large graph it is taken on a sample of the friends.
    """
    if induced.outside is None or induced.outside.edges is None:
        return induced.outside.known if induced.outside else None
    one_in = friends_per_sampled(induced.count, induced.outside.reachable)
    edges = induced.simple().where("counts") if induced.options.mutual_only else induced.rows
    both_ways = (F.struct(F.col(a).alias("friend"), F.col(b).alias("unit")) for a, b in ("ab", "ba"))
    inside = edges.select(F.inline(F.array(*both_ways)), F.lit(False).alias("is_outside"))
    ends = inside.union(induced.outside.edges.select("b", "key", F.lit(True)))
    workspace = scratch.at("outsiders")
    sent = post(ends.where(F.pmod("friend", F.lit(one_in)) == 0), tables_in, _send, workspace)
    with flat_rows(scratch.spark):
        return deliver([sent], _moments, BUCKETS, workspace).reduce(unchanged).sums


def _send(rows: pa.Table) -> Iterator[tuple[int, EdgeEnds]]:
    ends = EdgeEnds(*(as_array(rows[name]) for name in ("friend", "unit", "is_outside")))
    return routed(ends, ends.friend, BUCKETS)


def _moments(parts: list[EdgeEnds], bucket: int) -> LogMoments:
    ends = drain(parts)
    sums = []
    for is_outside in (False, True):
        own = ends.take(np.flatnonzero(ends.is_outside == is_outside))
        place, friends = pd.factorize(own.friend)
        x = np.log(count_distinct(place, own.unit, len(friends)))
        sums.append([len(x), x.sum(), x @ x])
    return LogMoments(np.array(sums))
