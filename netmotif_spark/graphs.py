"""Commands that start from an edge list alone."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from netmotif_spark.errors import InputError
from netmotif_spark.inputs.edges import Induced, induce, lookup, units_of_edges
from netmotif_spark.inputs.names import edge_columns
from netmotif_spark.inputs.sources import blaming, open_table
from netmotif_spark.motifs.census import exact_census
from netmotif_spark.motifs.graph import orient
from netmotif_spark.motifs.stage import note_counts
from netmotif_spark.pipeline import Job, job_in
from netmotif_spark.spec.data import Edges, Output
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.schemas import PARTITION
from netmotif_spark.tables.store import Store


@dataclass(frozen=True)
class WholeGraph:
    """Everyone in an edge list is a unit."""

    ids: DataFrame  # id, key
    units: int
    induced: Induced

    @property
    def edges(self) -> DataFrame:
        return self.induced.simple().where("counts").select("a", "b")


def read_graph(job: Job, edges: Edges, given: Any = None) -> WholeGraph:
    with job.progress.stage("inputs"), blaming(edges):
        table = open_table(job.root.spark, edges, edge_columns(edges), given)
        ids, units = units_of_edges(table, edges, job.scratch)
        return WholeGraph(ids, units, induce(table, edges, ids, units, job.scratch, job.ledger))


@contextmanager
def temporary_job(spark: SparkSession, label: str, folder: str | None) -> Iterator[Job]:
    """For commands that keep no intermediate data. On a cluster, `folder` must be shared storage."""
    if folder is None and not str(spark.sparkContext.master).startswith("local"):
        raise InputError(
            "On a cluster this command needs --work-dir: a folder that every executor can reach."
        )
    with tempfile.TemporaryDirectory() as local, job_in(spark, folder or local, label) as job:
        yield job
        for note in job.ledger.notes:
            job.progress.say(note)


def write_census(spark: SparkSession, edges: Edges, output: Output, run: Run) -> DataFrame:
    """Replaces the rows of the last `census` command, and leaves those of experiments."""
    store = Store(spark, output)
    store.prepare()
    with temporary_job(spark, "census", f"{store.root}/_netmotif/work") as job:
        graph = read_graph(job, edges)
        with job.progress.stage("motifs"):
            oriented = orient(graph.induced, graph.ids, graph.units, None, job.scratch)
            note_counts(oriented.counts, job.ledger)
            census = exact_census(oriented, graph.units).join(lookup(graph.ids, graph.units), "key", "inner")
            census = job.scratch.cut(run.labelled("census", census))
        with job.progress.stage("publish"):
            own = f"{PARTITION} = '{run.labels[PARTITION]}'"
            store.write("census", census, replacing=own)
    return store.read("census").where(own)
