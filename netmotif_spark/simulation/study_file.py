"""A study file: scenarios to simulate, and analyses to run on each."""

from collections.abc import Iterator
from typing import Any

from pydantic import Field

from netmotif_spark.blocks.layout import Layout
from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.exposure.features import resolve_features
from netmotif_spark.inputs.columns import metric_columns
from netmotif_spark.planning.adjacency import Graph
from netmotif_spark.simulation.graphs import communities, watts_strogatz
from netmotif_spark.simulation.scenario import Scenario
from netmotif_spark.spec.fields import Name, Section
from netmotif_spark.spec.loading import validated
from netmotif_spark.spec.method import Method

DEFAULT_ANALYSIS = {"covariates": ["x"], "neighbor_attributes": ["x"], "tree": False}


class StudyFile(Section):
    units: int = Field(default=10_000, ge=100)
    degree: int = 10
    rewiring: float = 0.5
    # With it the graph is of communities, and `rewiring` is the share of friendships that lead anywhere.
    community_size: int | None = Field(default=None, ge=3)
    runs: int = Field(default=100, ge=2, le=100_000)
    seed: int = Field(default=0, ge=0)
    scenarios: dict[Name, Scenario] = Field(
        default_factory=lambda: {"base": Scenario.model_validate({})}, min_length=1
    )
    defaults: dict[str, Any] = Field(default_factory=dict)
    analyses: dict[Name, dict[str, Any]] = Field(default={"default": {}}, min_length=1)

    @property
    def needs_log(self) -> bool:
        return any(scenario.needs_log for scenario in self.scenarios.values())

    def graph(self) -> Graph:
        """The generated one."""
        if self.community_size:
            return communities(self.units, self.degree, self.community_size, self.rewiring, self.seed)
        return watts_strogatz(self.units, self.degree, self.rewiring, self.seed)

    def methods(self, scenario: Scenario) -> Iterator[tuple[str, Method]]:
        """Each analysis by its name, checked against the scenario's columns."""
        simulated = [*scenario.metrics, "x", "sessions"]
        simulated += [
            spec["pre"] for spec in scenario.metric_specs if isinstance(spec, dict) and "pre" in spec
        ]
        for name, keys in self.analyses.items():
            given = DEFAULT_ANALYSIS | {"metrics": scenario.metric_specs} | self.defaults | keys
            method = validated(Method, given, f"The analysis {name!r}")
            unknown = {*metric_columns(method.metrics), *method.covariates} - set(simulated)
            if unknown or {*method.neighbor_attributes, *method.segments} - {"x"}:
                raise InputError(
                    f"The analysis {name!r} names a column that is not simulated. "
                    f"Use {', '.join(simulated)}; only x is an attribute."
                )
            listed = {name for names in (scenario.experiments or {}).values() for name in names}
            if absent := listed - {metric.name for metric in method.metrics}:
                raise InputError(f"`experiments` lists {examples(absent)}, which is no metric of {name!r}.")
            resolve_features(method, Layout(0, (), (), {"x": ("0", "1")}))
            yield name, method

    def check(self) -> None:
        """Finds a mistake in any analysis before the first one starts."""
        for scenario in self.scenarios.values():
            list(self.methods(scenario))
