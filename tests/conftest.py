import os
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

pytest_plugins = ["tests.engines"]
SHARED = Path(os.environ.get("NETMOTIF_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_data():
    if not SHARED.is_dir():
        pytest.skip("the public data sets are not here; point NETMOTIF_TEST_DATA at them")
    return SHARED


@pytest.fixture
def job(spark, tmp_path):
    from netmotif_spark.engine.job import job_in
    from netmotif_spark.engine.settings import own_session

    with job_in(own_session(spark), str(tmp_path / "work"), "test") as running:
        yield running


@pytest.fixture(scope="session")
def sample():
    """(edges, units) of a small experiment with strong spillover."""
    graph, random = nx.watts_strogatz_graph(1500, 6, 0.3, seed=1), np.random.default_rng(1)
    z, x = random.integers(2, size=(2, len(graph)))
    share = nx.to_scipy_sparse_array(graph) @ z / [degree for _, degree in graph.degree]
    y = (1 + x + z + 3 * share + random.normal(0, 0.3, len(graph))).round(4)
    return pd.DataFrame(graph.edges, columns=["src", "dst"]), pd.DataFrame(
        {"id": range(len(graph)), "z": z, "y": y, "x": x}
    )


@pytest.fixture(scope="session")
def published(sample, tmp_path_factory):
    """(folder, result) of one whole run from files, which many tests read."""
    from netmotif_spark import analyze
    from tests.engines import running_on
    from tests.helpers import write_experiment

    folder = tmp_path_factory.mktemp("published {1} é")
    with running_on("sail"):
        return folder, analyze(write_experiment(folder, *sample), as_of="2026-03-01")
