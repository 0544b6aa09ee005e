"""The `census` command: every unit's exact motif counts, from an edge list alone."""

from pyspark.sql import DataFrame, SparkSession

from netmotif_spark.engine.job import temporary_job
from netmotif_spark.engine.joins import id_width, lookup
from netmotif_spark.engine.settings import own_session
from netmotif_spark.inputs.whole import read_graph
from netmotif_spark.motifs.census import exact_census
from netmotif_spark.motifs.orientation import orient
from netmotif_spark.motifs.stage import note_counts
from netmotif_spark.spec.data import Edges, Output
from netmotif_spark.tables.migration import prepare_output
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.schemas import experiment_key
from netmotif_spark.tables.store import Store


def write_census(spark: SparkSession, edges: Edges, output: Output, run: Run) -> DataFrame:
    """Replaces the rows of the last `census` command, and leaves those of experiments."""
    spark = own_session(spark)
    store = Store(spark, output)
    prepare_output(store)
    with temporary_job(spark, "census", store.work_dir()) as job:
        graph = read_graph(job, edges)
        with job.progress.stage("motifs"):
            oriented = orient(graph.induced, graph.ids, graph.units, None, job.scratch)
            note_counts(oriented.counts, job.ledger)
            ids = lookup(graph.ids, graph.units, id_width(graph.ids, graph.units))
            census = exact_census(oriented, graph.units, job.scratch).join(ids, "key", "inner")
            census = job.scratch.materialize(run.labelled("census", census))
        with job.progress.stage("publish"):
            store.write("census", census, replacing=run.partition)
    return store.read("census", experiment_key(run.experiment))
