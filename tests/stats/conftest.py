import numpy as np
import pytest

from netmotif_spark.simulation.graphs import watts_strogatz
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.world import World
from tests.helpers import Experiment, as_networkx


@pytest.fixture(scope="session")
def world():
    return World(watts_strogatz(6000, 10, 0.5, 3), Scenario(), 3)


@pytest.fixture(scope="session")
def noise(world):
    return world.responses["y"].noise


@pytest.fixture(scope="session")
def graph(world):
    return as_networkx(world.graph)


@pytest.fixture(scope="session")
def arm(world):
    return world.assign(np.random.default_rng(3))


@pytest.fixture(scope="session")
def base(world, graph, arm):
    """The base model, in three blocks."""
    return Experiment(
        graph, arm, {"y": world.outcome(arm), "x": world.x}, categories={"x": world.x.astype(int)}, parts=3
    )
