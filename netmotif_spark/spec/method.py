"""The part of a spec that says what to estimate, and how."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from netmotif_spark.common.errors import suggest
from netmotif_spark.spec.fields import Name, Names, Section, Share, as_list
from netmotif_spark.spec.metrics import Metric

MIN_REPLICATES = 15
MAX_REPLICATES = 65_535
MAX_FEATURES = 64
MAX_ATTRIBUTE_LEVELS = 20
MAX_CATEGORY_LEVELS = 50
MAX_COVARIATE_COLUMNS = 100

TRIAD = ("2-1", "3o-0", "3o-2", "3c-0", "3c-2")
SQUARE = (*TRIAD, "4o-0", "4o-3")
MOTIF_SETS = {"q-frac": ("2-1",), "triad": TRIAD, "square-nocov": SQUARE, "square-full": SQUARE}
MOTIF_SIZES = {"2": 1, "3o": 2, "3c": 2, "4o": 3, "4c": 3}
FORMS = tuple(f"{motif}-{treated}" for motif, size in MOTIF_SIZES.items() for treated in range(size + 1))
TIE_KINDS = ("strong", "weighted", "in", "out", "hop2")
QUALIFIED_DYAD = re.compile(rf"2-([01])\(({'|'.join(TIE_KINDS)}|.+=.+)\)")


class Positivity(Section):
    epsilon: float = Field(default=0.0, ge=0, lt=1)
    max_share: float = Field(default=0.01, ge=0, le=1)


class Near(Section):
    name: Name
    arm: Literal["treated", "control"]
    features: dict[Name, Annotated[float, Field(ge=0, le=1)]] = Field(min_length=1)


class Tree(Section):
    metrics: Names | None = None
    score: Literal["t", "wsse"] = "t"
    estimator: Literal["hajek", "ht"] = "hajek"
    max_depth: int = Field(default=3, ge=1, le=8)
    min_leaf: int = Field(default=100, ge=2)
    min_t: float | None = Field(default=None, ge=0)
    training_units: int = Field(default=50_000, ge=100)


class Sampling(Section):
    max_degree: int = Field(default=5_000, ge=2, le=30_000)
    max_cliques: int = Field(default=3_000_000, ge=1)
    neighbors: int = Field(default=128, ge=2, le=30_000)


class Method(Section):
    """Everything that the statistics need, apart from the data and the design."""

    metrics: Annotated[tuple[Metric, ...], BeforeValidator(as_list)] = Field(min_length=1, max_length=100)
    covariates: Names = Field(default=(), max_length=MAX_COVARIATE_COLUMNS)
    segments: Names = Field(default=(), max_length=5)
    neighbor_attributes: Names = Field(default=(), max_length=10)
    motifs: Names = Field(("square-full",), min_length=1, max_length=MAX_FEATURES)
    motif_metrics: Names | None = None  # Those that get the paper's estimators. None stands for all.
    launch: Literal["everyone", "enrolled"] = "everyone"
    hops: int = Field(default=1, ge=1, le=2)
    distance: Literal["identical", "regression", "regression_cov", "lasso_cv", "lasso_cv_cov"] = "regression"
    splitting: Literal["cross", "half"] = "cross"
    k_fractions: Annotated[tuple[Share, ...], BeforeValidator(as_list)] = Field(
        (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4), min_length=1, max_length=30
    )
    positivity: Positivity = Positivity()
    min_effective_units: float = Field(default=100, ge=0)
    max_std_error: float | None = Field(default=None, gt=0)
    variance: Literal["auto", "pairwise", "linear", "conservative", "bootstrap"] = "auto"
    pair_budget: int | None = Field(default=None, ge=0)
    confidence: Share = 0.95
    partial_out: bool = False
    adjusted: Literal["linear", "spline", "off"] = "linear"
    fractional_q: float | None = Field(default=None, ge=0, lt=1)
    near: Annotated[tuple[Near, ...], BeforeValidator(as_list)] = Field(default=(), max_length=20)
    tree: Tree | None = Tree()
    sampling: Sampling = Sampling()
    replicates: int = Field(default=1023, ge=MIN_REPLICATES, le=MAX_REPLICATES)
    seed: int = Field(default=0, ge=0, lt=2**62)

    @field_validator("motifs")
    @classmethod
    def _known_motifs(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        plain = (*MOTIF_SETS, *FORMS, "diversity")
        valid = (*plain, *(f"2-1({kind})" for kind in TIE_KINDS))
        unknown = [name for name in names if name not in plain and not QUALIFIED_DYAD.fullmatch(name)]
        if unknown:
            raise ValueError(" ".join(f"has no motif {name!r}. {suggest(name, valid)}" for name in unknown))
        return names

    @field_validator("k_fractions")
    @classmethod
    def _ascending(cls, fractions: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(fractions)))

    @field_validator("tree", mode="before")
    @classmethod
    def _tree_switch(cls, value: Any) -> Any:
        switch = _switch(value)
        return value if switch is None else Tree() if switch else None

    @field_validator("adjusted", mode="before")
    @classmethod
    def _adjusted_switch(cls, value: Any) -> Any:
        switch = _switch(value)
        return value if switch is None else "linear" if switch else "off"

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        names = [metric.name for metric in self.metrics]
        for kind, listed in (("metrics", names), ("near", [point.name for point in self.near])):
            if len(set(listed)) < len(listed):
                raise ValueError(f"`{kind}` uses a name twice. Give each its own `name`")
        for key, chosen in (("motif_metrics", self.motif_metrics), ("tree.metrics", self.tree_metrics)):
            for name in chosen or ():
                if name not in names:
                    raise ValueError(f"`{key}` names {name!r}, which is no metric. {suggest(name, names)}")
        for name in self.tree_metrics:
            if not self.is_motif_metric(name):
                raise ValueError(f"`tree.metrics` names {name!r}, so add it to `motif_metrics`")
        return self

    def is_motif_metric(self, name: str) -> bool:
        """Whether a metric gets exposure conditions, and so the paper's estimators."""
        return self.motif_metrics is None or name in self.motif_metrics

    @property
    def event_metrics(self) -> list[Metric]:
        return [metric for metric in self.metrics if metric.events]

    def pre_columns(self, metric: Metric) -> list[str]:
        """Its own, and the pre-periods of the event metrics that it is made of."""
        parts = (it for it in self.event_metrics if it.name in (metric.numerator, metric.denominator))
        return [*metric.pre, *(part.before for part in parts if part.pre_days)]

    @property
    def tree_metrics(self) -> tuple[str, ...]:
        if self.tree is None:
            return ()
        first = (self.metrics[0].name,) if self.motif_metrics is None else self.motif_metrics[:1]
        return self.tree.metrics or first


def _switch(value: Any) -> bool | None:
    words = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
    return words.get(str(value).lower()) if isinstance(value, str | bool) else None
