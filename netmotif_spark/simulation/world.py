"""A population with fixed potential outcomes, and the designs that assign it."""

import numpy as np

from netmotif_spark.common.errors import InputError
from netmotif_spark.planning.adjacency import Graph
from netmotif_spark.planning.metis import metis_clusters
from netmotif_spark.simulation.logs import EventLog
from netmotif_spark.simulation.models import MODELS, Response
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.simulation.society import Society

STRATA = 8


class World(Society):
    """Units that are not `enrolled` stay in control. Noise stays until it is redrawn."""

    def __init__(self, graph: Graph, scenario: Scenario, seed: int, log: EventLog | None = None) -> None:
        random = np.random.default_rng([seed, 1])
        super().__init__(graph, random.integers(2, size=graph.nodes).astype(float), log, scenario.variants)
        self.scenario = scenario
        self.cluster = (
            metis_clusters(graph, scenario.clusters, seed) if scenario.clustered else np.arange(graph.nodes)
        )
        self.enrolled = (np.random.default_rng([seed, 5]).random(graph.nodes) < scenario.ever_enrolled)[
            self.cluster
        ]
        if scenario.ever_enrolled < 1 and (count := len(np.unique(self.cluster[self.enrolled]))) < 4:
            raise InputError(
                f"Only {count} units or clusters would be enrolled. Raise `enrolled`, or use a larger graph."
            )
        self.stratum = np.zeros(graph.nodes, np.int64)
        self.propensity = np.full(graph.nodes, scenario.p)
        if scenario.design in ("unequal", "stratified"):
            self.stratum = random.integers(STRATA // 2, size=graph.nodes) + STRATA // 2 * self.x.astype(int)
            # Chances rise with x, so a difference in means is confounded.
            self.propensity += min(scenario.p, 1 - scenario.p) * np.linspace(-0.3, 0.3, STRATA)[self.stratum]
        self.redraw_noise(random)

    def __getstate__(self) -> dict[str, object]:
        """Responses are closures, so a copy sent to another process must draw its own."""
        return {name: value for name, value in vars(self).items() if name != "responses"}

    def redraw_noise(self, random: np.random.Generator) -> None:
        """New potential outcomes for every metric."""
        self.responses: dict[str, Response] = {
            name: MODELS[model.model](self, model, random) for name, model in self.scenario.metrics.items()
        }
        self.sessions = 1.0 + random.poisson(2 + self.x)

    def assign(self, random: np.random.Generator) -> np.ndarray:
        """Each unit's arm; 0 is control."""
        _, first, group = np.unique(self.cluster, return_index=True, return_inverse=True)
        draws = random.random(len(first))
        propensity = self.propensity[first]
        stratum = self.stratum[first]
        if self.scenario.variants > 1:
            return np.searchsorted(np.cumsum(self.scenario.shares[:-1]), draws)[group] * self.enrolled
        if self.scenario.design in ("bernoulli", "unequal", "cluster"):
            return (draws < propensity).astype(int)[group] * self.enrolled
        arm = np.zeros(len(first), int)
        enrolled = self.enrolled[first]
        for level in np.unique(stratum[enrolled]):
            members = np.flatnonzero((stratum == level) & enrolled)
            arm[members[np.argsort(draws[members])[: round(propensity[members[0]] * len(members))]]] = 1
        return arm[group]

    def outcome(self, arm: np.ndarray, metric: str = "y") -> np.ndarray:
        """`[user]`, under this assignment."""
        return self.responses[metric].outcome(arm.astype(float))

    def everyone_in(self, arm: int, metric: str = "y", launch: str = "everyone") -> np.ndarray:
        """`[user]`, under a launch of this arm."""
        return self.outcome(arm * (self.enrolled | (launch == "everyone")), metric)

    def columns(self, arm: np.ndarray) -> dict[str, np.ndarray]:
        """Each metric under this assignment, and in the pre-period if its model has one."""
        before = {
            f"{name} (before)" if it.kept else f"{name}_before": it.before
            for name, it in self.responses.items()
            if it.before is not None
        }
        return {name: self.outcome(arm, name) for name in self.responses} | before
