import os
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

SHARED = Path(os.environ.get("NETMOTIF_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" not in item.fixturenames and not {"slow", "download"} & set(item.keywords):
            item.add_marker(pytest.mark.quick)
    # The workers take files in this order. With the quick ones last, they end together.
    with_spark = {item.path for item in items if not item.get_closest_marker("quick")}
    items.sort(key=lambda item: item.path not in with_spark)


@pytest.fixture(scope="session")
def real_data():
    if not SHARED.is_dir():
        pytest.skip("the public data sets are not here; point NETMOTIF_TEST_DATA at them")
    return SHARED


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    from netmotif_spark.runtime.session import get_session

    folder = tmp_path_factory.mktemp("spark")
    (folder / "spark-defaults.conf").write_text(
        "spark.sql.shuffle.partitions 2\nspark.sql.warehouse.dir "
        f"{folder}/warehouse\nspark.driver.memory 3g\n"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_CONF_DIR", str(folder))
        session = get_session("local[2]", small_job=True)
    yield session
    session.stop()


@pytest.fixture
def job(spark, tmp_path):
    from netmotif_spark.runtime.job import job_in
    from netmotif_spark.runtime.settings import own_session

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
def published(spark, sample, tmp_path_factory):
    """(folder, result) of one whole run from files, which many tests read."""
    from netmotif_spark import analyze
    from tests.helpers import write_experiment

    folder = tmp_path_factory.mktemp("published [1] é")
    return folder, analyze(write_experiment(folder, *sample), as_of="2026-03-01")
