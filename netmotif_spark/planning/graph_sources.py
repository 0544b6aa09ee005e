"""What `netmotif cluster` does: from its sources to each user's cluster."""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.keys import clean_salt, key_of
from netmotif_spark.inputs.edge_list import EdgeList, open_edges, require_known_header, units_of_edges
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.files.times import midnight
from netmotif_spark.planning.assignment import for_everyone
from netmotif_spark.planning.before_launch import cluster_those_with_friends, edges_of, graph_on
from netmotif_spark.planning.bipartite_graph import cluster_by_audience
from netmotif_spark.planning.clustering import Clustering, make_clusters
from netmotif_spark.spec.data import Edges
from netmotif_spark.spec.experiment import Spec


@dataclass(frozen=True)
class GraphSource:
    edges: Edges
    is_log: bool = False  # Whether each row is an event, so that a tie weighs its rows
    spec: Spec | None = None  # The one that the edges are from, if any
    is_two_sided: bool = False  # Whether its rows run from members to units

    def open(self, job: Job) -> EdgeList:
        """Its rows, before they are matched with any users."""
        with job.progress.stage("inputs"), blaming(self.edges):
            listed = edges_of(job, self.spec) if self.spec else open_edges(job.root.spark, self.edges)
            return _weighed_by_rows(job, listed) if self.is_log and not self.is_two_sided else listed


def _weighed_by_rows(job: Job, log: EdgeList) -> EdgeList:
    require_known_header(log)
    rows = job.scratch.materialize(log.ends)
    job.ledger.notes += [*log.table.notes, *report_faults(rows, log.table.label)]
    is_whole = F.col("src").isNotNull() & F.col("dst").isNotNull()
    pairs = rows.groupBy(
        F.least("src", "dst").alias("low"), F.when(is_whole, F.greatest("src", "dst")).alias("high")
    )
    options = Edges(path=log.table.label, src="low", dst="high", weight="count")
    return open_edges(job.root.spark, options, job.scratch.materialize(pairs.count()))


def cluster_users(
    job: Job, source: GraphSource, users: DataFrame | None, wanted: Clustering
) -> tuple[DataFrame, dict[str, Any]]:
    """(id, cluster), and how good the clusters are. Without `users`, they are everyone in the graph."""
    edges = source.open(job)
    if source.is_two_sided:
        return _cluster_units(job, source, edges, users, wanted)
    with blaming(source.edges):
        listed = units_of_edges(edges, job.scratch)[0] if users is None else users
    graph = graph_on(job, edges, listed, source.spec.start if source.spec else None)
    with job.progress.stage("clusters"):
        if users is None:
            made = make_clusters(graph.ids, graph.units, graph.ties, wanted, job.scratch)
        else:
            made = cluster_those_with_friends(job, graph, wanted)
    summary = {"method": made.method, "edges_cut": made.edges_cut}
    if made.weight_cut is not None:
        summary["weight_cut"] = made.weight_cut
    return for_everyone(listed, listed.join(made.labels, "key", "inner").select("id", "cluster")), summary


def _cluster_units(
    job: Job, source: GraphSource, edges: EdgeList, units: DataFrame | None, wanted: Clustering
) -> tuple[DataFrame, dict[str, Any]]:
    """The same, by the members that they share."""
    require_known_header(edges)
    with job.progress.stage("inputs"), blaming(source.edges):
        rows = job.scratch.materialize(edges.ends)
        job.ledger.notes += [*edges.table.notes, *report_faults(rows, edges.table.label)]
    if source.spec and source.spec.start and edges.options.time:
        rows = rows.where(~(F.col("time") >= midnight(source.spec.start)).eqNullSafe(True))
    rows = composed(rows.dropna(subset=["src", "dst"]), ["src", "dst"])
    if units is None:
        ids = job.scratch.materialize(rows.select(F.col("dst").alias("id")).distinct())
        units = ids.withColumn("key", key_of(F.col("id"), clean_salt(ids, "id")))
    ties = rows.join(units.select(F.col("id").alias("dst"), "key"), "dst", "inner")
    if ties.isEmpty():
        raise InputError(
            f"{edges.table.label}: no id in {edges.options.dst!r} is a unit's. "
            "The ties must run from members "
            "to units, with the ids written as in the units table."
        )
    with job.progress.stage("clusters"):
        keyed = ties.select(F.xxhash64("src").alias("member"), F.col("key").alias("unit"))
        made, quality = cluster_by_audience(job, keyed, wanted)
    clustered = units.join(made.labels, "key", "inner").select("id", "cluster")
    return for_everyone(units, clustered), {"method": made.method} | quality
