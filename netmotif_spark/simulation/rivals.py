"""Other published estimators of the global effect, for comparison in studies."""

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.planning.adjacency import Graph


def chin(graph: Graph, z: np.ndarray, y: np.ndarray) -> float:
    """Chin (2019): in each arm, a line in the treated share of neighbours, read off at full exposure."""
    degree = graph.adjacency.sum(axis=1)
    share = ratio(graph.adjacency @ z, degree, 0.0)
    has_friends = degree > 0
    x = np.column_stack([np.ones(len(z)), share])
    control, treated = (np.linalg.lstsq(x[z == arm], y[z == arm])[0] for arm in (0, 1))
    return float(treated[0] + treated[1] * has_friends.mean() - control[0])


def snipe(graph: Graph, z: np.ndarray, y: np.ndarray, propensity: np.ndarray) -> float:
    """SNIPE of degree one (Cortez-Rodriguez, Eichhorn and Yu), for Bernoulli designs."""
    score = (z - propensity) / (propensity * (1 - propensity))
    return float(np.mean(y * (score + graph.adjacency @ score)))
