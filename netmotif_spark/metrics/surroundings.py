"""Under clusters, the columns that describe a user's cluster and friends before the experiment.

A user's own pre-period is a noisy reading. So what a cluster has in common stays in the residuals, where its
size multiplies it, unless the cluster's mean is a column too.
"""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric

CLUSTER_SIZE = "(users in the cluster)"
CLUSTER_LOG_FRIENDS = "(the cluster's mean of log friends)"
MOST_PRE_COLUMNS = 2  # Of a metric: enough for both parts of a ratio
CLUSTERS_PER_COLUMN = 8  # A column that is the same for a whole cluster costs a degree of freedom.


def cluster_mean(column: str) -> str:
    """The name of a column's mean over the users of one's cluster who are in the experiment."""
    return f"{column} (the cluster's mean)"


def friends_mean(column: str) -> str:
    """The name of its mean over one's friends in the experiment."""
    return f"{column} (friends' mean)"


def averaged_for(metric: Metric, method: Method) -> list[str]:
    """The pre-period columns of one metric that are averaged."""
    return method.pre_columns(metric)[:MOST_PRE_COLUMNS]


def averaged_columns(method: Method) -> list[str]:
    """Lists the columns of all the metrics that are averaged over clusters and friends."""
    return list(dict.fromkeys(name for metric in method.metrics for name in averaged_for(metric, method)))


def affordable_columns(effective_clusters: float) -> int:
    """How many columns can be fitted at the level of the cluster."""
    return int(effective_clusters // CLUSTERS_PER_COLUMN)


def surroundings(
    pre: Mapping[str, np.ndarray], cluster: np.ndarray, friends: sparse.csr_array, enrolled: np.ndarray
) -> dict[str, np.ndarray]:
    """Describes each user's cluster and friends, for an experiment that fits in one process.

    `inputs/surroundings.py` makes the same on Spark.
    """
    _, group = np.unique(cluster, return_inverse=True)

    def over_cluster(values: np.ndarray) -> np.ndarray:
        counts = enrolled & np.isfinite(values)
        return ratio(np.bincount(group, np.where(counts, values, 0)), np.bincount(group, counts))[group]

    def over_friends(values: np.ndarray) -> np.ndarray:
        counts = enrolled & np.isfinite(values)
        return ratio(friends @ np.where(counts, values, 0), friends @ counts.astype(float))

    columns = {
        CLUSTER_SIZE: np.bincount(group, enrolled)[group],
        CLUSTER_LOG_FRIENDS: over_cluster(np.log1p(friends @ enrolled.astype(float))),
    }
    for name, values in pre.items():
        columns[cluster_mean(name)] = over_cluster(values)
        columns[friends_mean(name)] = over_friends(values)
    return columns
