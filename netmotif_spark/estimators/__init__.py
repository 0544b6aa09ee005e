"""The estimators. core/interface.py says what one must do; add a new one to a list here."""

from netmotif_spark.estimators.cluster.estimator import ClusterAdjusted
from netmotif_spark.estimators.core.interface import Estimator
from netmotif_spark.estimators.debiased.estimator import Debiased
from netmotif_spark.estimators.feedback.estimator import Feedback
from netmotif_spark.estimators.motif.adjusted import Adjusted
from netmotif_spark.estimators.motif.fractional import FractionalQ
from netmotif_spark.estimators.motif.interface import MotifEstimator
from netmotif_spark.estimators.motif.named_points import NamedPoints
from netmotif_spark.estimators.motif.nearest import NearestNeighbors
from netmotif_spark.estimators.motif.tree import TreeLeaves
from netmotif_spark.estimators.naive import Naive
from netmotif_spark.estimators.pairs.estimator import Pairs
from netmotif_spark.estimators.ramp.estimator import WithinPhases
from netmotif_spark.estimators.ramp.steady import SteadyUsers
from netmotif_spark.estimators.saturations import Saturations

# These read the design and the graph, and none waits for the replicates.
ESTIMATORS: tuple[type[Estimator], ...] = (
    Naive,
    Debiased,
    Feedback,
    WithinPhases,
    SteadyUsers,
    ClusterAdjusted,
    Saturations,
    Pairs,
)
# The paper's, which compare exposure conditions
MOTIF_ESTIMATORS: tuple[type[MotifEstimator], ...] = (
    NearestNeighbors,
    Adjusted,
    FractionalQ,
    NamedPoints,
    TreeLeaves,
)
