"""Which columns a spec asks of each of its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from netmotif_spark.engine.ledger import USERS
from netmotif_spark.spec.data import Audience, Edges, Events, Units
from netmotif_spark.spec.design import Design
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Metric


def edge_columns(edges: Edges) -> list[str]:
    """Lists the columns of the edge list that the spec names. The ends may be left to be found."""
    return [name for name in (edges.src, edges.dst, edges.weight, edges.time) if name]


def metric_columns(metrics: Sequence[Metric]) -> list[str]:
    """Lists the columns that the metrics take from the table of whoever is measured."""
    named = (name for metric in metrics for name in (metric.numerator, metric.denominator, *metric.pre))
    made = {metric.name for metric in metrics if metric.events}
    return list(dict.fromkeys(name for name in named if name and name not in made))


def event_columns(source: Events, metrics: Sequence[Metric]) -> list[str]:
    """Lists the columns that some metrics need from one event table."""
    named = (source.id, source.other, source.time, *source.event_id, *(metric.column for metric in metrics))
    return list(dict.fromkeys(name for name in named if name))


SectionName = Literal["units", "audience"]


@dataclass(frozen=True)
class UnitsAsked:
    """What a spec asks of a table with a row per unit, and how to speak of its rows.

    Usually one table says both who was randomized and what was measured. In a bipartite design, `units` has
    the first and `audience` the second.
    """

    section: SectionName
    source: Units | Audience
    noun: str | None  # The team's own, in the plural
    # If the table has arms
    assignment: Units | None = None
    design: Design | None = None
    # If its rows are measured
    metrics: tuple[Metric, ...] = ()
    covariates: tuple[str, ...] = ()
    segments: tuple[str, ...] = ()
    neighbor_attributes: tuple[str, ...] = ()

    @classmethod
    def of(cls, spec: Spec, section: SectionName = "units") -> "UnitsAsked":
        """For one of the spec's two sections."""
        measured = spec.metrics, spec.covariates, spec.segments, spec.neighbor_attributes
        if spec.audience is None:
            return cls(section, spec.units, None, spec.units, spec.design, *measured)
        if section == "units":
            return cls(section, spec.units, spec.units.noun or "units", spec.units, spec.design)
        return cls(section, spec.audience, spec.audience.noun, None, None, *measured)

    @property
    def arms(self) -> tuple[str, ...]:
        """Their labels. Rows that have no arm are all in one."""
        return self.assignment.arms if self.assignment else ("all",)

    @property
    def treatment(self) -> str | None:
        return self.assignment.treatment if self.assignment else None

    @property
    def assigned_at(self) -> str | None:
        return self.assignment.assigned_at if self.assignment else None

    @property
    def keeps_first_arm(self) -> bool:
        """Whether a unit that is listed in two arms counts in its first."""
        return self.assignment is not None and self.assignment.two_arms == "first"

    @property
    def groups(self) -> dict[str, str | None]:
        """The columns of the cluster and of the stratum, by the names that they are read into."""
        design = self.design
        return {"cluster": design.cluster if design else None, "stratum": design.strata if design else None}

    @property
    def p_column(self) -> str | None:
        """The column with each unit's chance of treatment, which in two stages its cluster drew."""
        return (self.design.p_column or self.design.saturation) if self.design else None

    @property
    def regressors(self) -> list[str]:
        """The covariates and the pre-period columns."""
        return list(
            dict.fromkeys([*self.covariates, *(name for metric in self.metrics for name in metric.pre)])
        )

    @property
    def columns(self) -> list[str]:
        """All that the design and the method name."""
        exposed_at = self.assignment.exposed_at if self.assignment else None
        named = (
            self.source.id,
            self.treatment,
            exposed_at,
            self.assigned_at,
            *self.groups.values(),
            self.p_column,
        )
        others = (*metric_columns(self.metrics), *self.covariates, *self.neighbor_attributes, *self.segments)
        return list(dict.fromkeys(name for name in (*named, *others) if name))

    @property
    def plural(self) -> str:
        """Its rows, in a sentence."""
        return self.noun or USERS

    @property
    def counted(self) -> str:
        """Its rows, after a number."""
        return self.noun or "unit(s)"

    def subject(self, otherwise: str = "user") -> str:
        """Its rows as the subject of a sentence, with the verb."""
        return f"{self.noun} are" if self.noun else f"{otherwise} is"
