"""An edge list read alone, for commands that take no units table. Everyone in it is a unit."""

from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame

from netmotif_spark.engine.job import Job
from netmotif_spark.inputs.edge_list import open_edges, units_of_edges
from netmotif_spark.inputs.edges import Induced, induce
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.spec.data import Edges


@dataclass(frozen=True)
class WholeGraph:
    ids: DataFrame  # id, key
    units: int
    induced: Induced

    @property
    def edges(self) -> DataFrame:
        return self.induced.simple().where("counts").select("a", "b")

    @property
    def ties(self) -> DataFrame:
        """The edges, with their `weight` if they have one."""
        weight = ["weight"] if self.induced.options.weight else []
        return self.induced.simple().where("counts").select("a", "b", *weight)


def read_graph(job: Job, edges: Edges, given: Any = None) -> WholeGraph:
    """Reads a graph for a command that has no units table, so that every end of an edge is a unit."""
    with job.progress.stage("inputs"), blaming(edges):
        listed = open_edges(job.root.spark, edges, given)
        ids, units = units_of_edges(listed, job.scratch)
        return WholeGraph(ids, units, induce(listed, ids, units, job.scratch, job.ledger))
