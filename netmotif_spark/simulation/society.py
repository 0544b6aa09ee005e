"""The users that an outcome model sees: their graph, their attribute, and how their friends are averaged."""

from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.planning.adjacency import Graph
from netmotif_spark.simulation.logs import EventLog


def _normalised(ties: sparse.csr_array, score: np.ndarray) -> sparse.csr_array:
    weighted = ties @ sparse.diags_array(score)
    return sparse.diags_array(ratio(1.0, weighted.sum(axis=1), 0.0)) @ weighted


class Society:
    def __init__(self, graph: Graph, x: np.ndarray, log: EventLog | None = None, variants: int = 1) -> None:
        self.log = log  # For the models that plant an effect in one
        self.variants = variants
        self.graph = graph
        self.x = x  # A binary attribute
        self.degree = graph.adjacency.sum(axis=1)
        self.elapsed = 1.0  # The share of the experiment's nights that have passed
        self._weighted: dict[tuple[str, float], sparse.csr_array] = {}

    def size(self, kappa: float) -> np.ndarray:
        """How much x scales a unit's outcome, and its pull on friends."""
        return 1.5 * (1 - kappa + 2 * kappa * self.x)

    @cached_property
    def plain(self) -> sparse.csr_array:
        """The mean over friends."""
        return _normalised(self.graph.adjacency, np.ones(self.graph.nodes))

    def weighted(self, ties: Literal["close", "all"], kappa: float) -> sparse.csr_array:
        """The mean over friends, weighted by their size, and for `close` by the friends in common too."""
        if (ties, kappa) not in self._weighted:
            links = self.graph.common_friends if ties == "close" else self.graph.adjacency
            self._weighted[ties, kappa] = _normalised(links, self.size(kappa))
        return self._weighted[ties, kappa]
