"""Released numbers do not move: varied analyses must give the rows that format 1's release gave.

`python -m tests.stats.test_saved_rows` rewrites the saved rows. Run it only to correct a wrong result.
"""

from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netmotif_spark.blocks.layout import Randomization
from tests.helpers import Experiment, keys_of

SAVED = Path(__file__).with_name("saved_rows.parquet")
UNITS = 2400
# `adjusted` solves normal equations whose condition number is 1e7 here. BLAS orders its sums to suit the
# processor, which moves them by about 1e-16, and so the solution by 1e-9. This allows a hundred times that.
AFTER_A_SOLVE = 1e-7
LABELS = {
    "estimates": ["metric", "variant", "segment", "segment_value", "estimator", "k_fraction", "estimand"],
    "interference_tests": ["metric", "variant", "arm"],
    "checks": ["check", "metric", "variant"],
    "exposure_tree": ["metric", "variant", "node"],
    "motif_weights": ["metric", "variant", "feature"],
}
RATIO = {"name": "rate", "column": "y", "denominator": "d"}
COMMON = {
    "covariates": ["x"],
    "neighbor_attributes": ["x"],
    "replicates": 127,
    "k_fractions": [0.05, 0.15],
    "min_effective_units": 50,
}
CASES = {
    "variants": {
        "metrics": ["y", RATIO],
        "segments": ["x"],
        "fractional_q": 0.6,
        "near": {"name": "half", "arm": "treated", "features": {"2-1": 0.5}},
    },
    "bernoulli": {"tree": {"min_leaf": 30}, "variance": "pairwise", "max_std_error": 0.2},
    "unequal": {"variance": "bootstrap", "metrics": [{"name": "y", "pre": "d", "winsorize": 0.98}]},
    "cluster": {"variance": "linear", "segments": ["x"], "tree": {"estimator": "ht", "min_leaf": 30}},
    "stratified": {"variance": "conservative", "splitting": "half", "partial_out": True},
    "supplied": {"metrics": [RATIO], "distance": "regression_cov"},
}


def draws(stream, count=UNITS):
    """Uniform numbers from the product's own hash, which no library upgrade can change."""
    return (keys_of(np.arange(count) + (stream << 32)).view(np.uint64) >> np.uint64(11)) * 2.0**-53


@cache
def unassigned():
    graph = nx.circulant_graph(UNITS, [1, 2])
    graph.add_edges_from((a, b) for a, b in enumerate((draws(1) ** 2 * UNITS).astype(int)) if a != b)
    x = (draws(2) < 0.5).astype(int)
    return Experiment(graph, x, {"x": x}, categories={"x": x}, parts=2)


def assignment(case):
    """The design, and the units' columns for it."""
    draw, stratum, cluster = draws(3), np.arange(UNITS) % 4, np.arange(UNITS) // 8
    if case == "variants":
        return Randomization("coin", (0.4, 0.35, 0.25)), {"arm": np.searchsorted([0.4, 0.75], draw)}
    if case == "unequal":
        chance = 0.35 + stratum / 10
        return Randomization("coin", equal_chances=False), {"arm": (draw < chance) * 1, "chance": chance}
    if case == "cluster":
        members = {"arm": (draw[cluster] < 0.5) * 1, "source": keys_of(cluster)}
        return Randomization("coin", (0.5, 0.5), clustered=True), members
    arm = (draw < 0.5) * 1
    if case == "stratified":
        counts = np.column_stack([np.bincount(stratum[arm == side]) for side in (0, 1)])
        members = {"stratum": stratum, "rank": np.arange(UNITS) // 4, "arm_counts": counts[stratum]}
        return Randomization("fixed", equal_chances=False), members | {"arm": arm}
    if case == "supplied":
        treated = draws(4, UNITS * 128).reshape(UNITS, 128) < 0.5
        planes = np.stack([~treated, treated], axis=1) & (np.arange(128) > 0)
        supplied = np.packbits(planes, axis=2, bitorder="little").reshape(UNITS, -1)
        return Randomization("supplied", equal_chances=False), {"arm": arm, "supplied": supplied}
    return Randomization("coin", (0.5, 0.5)), {"arm": arm}


def tables_of(case):
    experiment, (design, members) = unassigned(), assignment(case)
    friends, arm = nx.to_scipy_sparse_array(experiment.graph, range(UNITS)), members["arm"]
    x = experiment.numbers["x"]
    y = (1 + x) * (1 + arm + 2 * (friends @ arm) / friends.sum(axis=1)) + draws(5)
    numbers = {"y": np.where(draws(6) < 0.02, np.nan, y), "x": x, "d": 3 + draws(7)}
    found = experiment.changed(design, members, **numbers).analyze(buckets=2, **COMMON | CASES[case])
    return {table: pd.DataFrame(getattr(found, table)) for table in LABELS}


def cells_of(case):
    """A row per cell, as a number or as text."""
    for table, frame in tables_of(case).items():
        for row in frame.astype(object).where(frame.notna(), None).to_dict("records"):
            label = "|".join(str(row.get(name)) for name in LABELS[table])
            for column, value in row.items():
                if isinstance(value, str | int | float) and column not in LABELS[table]:
                    kind = "text" if isinstance(value, str) else "number"
                    cell = value if kind == "text" else float(value)
                    yield {"case": case, "cell": f"{table}|{label}|{column}", kind: cell}


@pytest.mark.parametrize("case", CASES)
def test_saved_rows_are_unchanged(case):
    saved = pd.read_parquet(SAVED).query("case == @case").set_index("cell")
    found = pd.DataFrame(cells_of(case)).set_index("cell").reindex(saved.index)
    assert saved.number.count() > 300
    solved = saved.index.str.contains(r"\|(?:adjusted|model_fit)\|")
    for cells, tolerance in ((~solved, 1e-9), (solved, AFTER_A_SOLVE)):
        pd.testing.assert_series_equal(
            found.number[cells], saved.number[cells], rtol=tolerance, atol=tolerance
        )
    pd.testing.assert_series_equal(found.text.fillna(""), saved.text.fillna(""))


if __name__ == "__main__":
    pd.DataFrame(cell for case in CASES for cell in cells_of(case)).to_parquet(SAVED, compression="zstd")
