"""How many bytes a spec's records take, worked out before any is made."""

from dataclasses import dataclass

from netmotif_spark.blocks.layout import Layout, replicate_bytes
from netmotif_spark.designs.interface import Randomization
from netmotif_spark.spec.method import Method

OUT_EDGE_BYTES = 36
SKETCH_BYTES = 1 << 20  # And the other sums whose size is fixed


@dataclass(frozen=True)
class Footprint:
    """Each is for the largest record that a pass stores or sends. A test holds them against real ones."""

    replicates: int
    ego: float
    friend: float  # Per out-edge, as if no two egos of a block shared a friend
    summary: float  # What a block is reduced to, whatever its size

    @classmethod
    def of(cls, method: Method, layout: Layout, design: Randomization, features: int) -> "Footprint":
        """From the spec and the layout alone."""
        replicates = method.replicates + 1
        drawn = design.bytes_per_member(len(layout.arms), replicates)
        friend = max(OUT_EDGE_BYTES, 28 + len(method.neighbor_attributes) + drawn)
        return cls(
            replicates, _ego_bytes(method, layout, features), friend, _summary_bytes(method, layout, features)
        )


def _knn_conditions(method: Method) -> int:
    """Whatever `motif_metrics` says, since the design may yet call for every metric's."""
    return len(method.metrics) * (2 + len(method.near))


def _segments(method: Method, layout: Layout) -> int:
    return sum(len(layout.categories[name]) for name in method.segments)


def _ego_bytes(method: Method, layout: Layout, features: int) -> float:
    metrics = len(method.metrics)
    ks = len(method.k_fractions)
    replicate = replicate_bytes(method.replicates + 1)
    trees = len(method.tree_metrics)
    depth = method.tree.max_depth if method.tree else 0
    conditions = _knn_conditions(method) * ks + trees * 2 ** (depth + 1) + 4
    # An ego keeps its replicates in the conditions that it is in, and a nearest-neighbour condition holds its
    # K's share of the egos.
    inside = _knn_conditions(method) * sum(method.k_fractions) + trees * depth + 1
    kept = conditions if method.variance == "conservative" else inside
    columns = len(layout.numbers) + len(layout.categories) + 6 * metrics * (method.adjusted == "spline")
    stored = kept * replicate + 3 * conditions + 17 * features + 8 * columns + 400
    # For the variance it is sent with those replicates, once more per segment, and a term per reported
    # number.
    influence = metrics * (ks + 6 + 2 * _segments(method, layout))
    return max(stored, kept * (1 + len(method.segments)) * (28 + replicate) + 8 * influence)


def _summary_bytes(method: Method, layout: Layout, features: int) -> float:
    """The regressions' Gram matrices, or the histograms of distances."""
    metrics = len(method.metrics)
    segments = _segments(method, layout)
    covariates = sum(len(layout.categories.get(name, ())) or 1 for name in method.covariates)
    # The columns of the two regressions, as `adjusted.Regressors` and `working.Regressors` build them
    adjusted = 6 + covariates + (features + 2 * (method.adjusted == "spline")) * (2 + min(covariates, 12))
    working = 45 + covariates + min(segments, 60) + 8 * min(covariates + segments, 6)
    grams = 2 * (1 + segments) * adjusted**2 * (method.adjusted != "off") + 10 * working**2
    return SKETCH_BYTES + max(8 * metrics * grams, 4 * 2**14 * _knn_conditions(method))
