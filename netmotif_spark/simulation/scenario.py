"""What to simulate: an outcome model and a design."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from netmotif_spark.common.errors import suggest
from netmotif_spark.policy import THRESHOLDS
from netmotif_spark.simulation.logs import RATES
from netmotif_spark.simulation.models import MAX_VARIANTS, NIGHT_BY_NIGHT, WITH_PRE_PERIOD, Model
from netmotif_spark.spec.design import MAX_PHASES
from netmotif_spark.spec.fields import Name, Names, Share
from netmotif_spark.spec.metrics import Assumption

EARLIER_DAYS = 28


class Scenario(Model):
    """Its own model gives the metric `y`. With `models`, several share each run, as a metric each."""

    models: dict[Name, Model] | None = Field(default=None, min_length=1, max_length=100)
    design: Literal[
        "bernoulli", "unequal", "cluster", "complete", "stratified", "complete-cluster", "replicates"
    ] = "bernoulli"
    p: Share = 0.5
    clusters: int = Field(default=512, ge=4)
    variants: int = Field(default=1, ge=1, le=MAX_VARIANTS)
    nights: int | None = Field(default=None, ge=1, le=365)
    first_look: int = Field(default=1, ge=1)
    enrolled: float = Field(default=1.0, gt=0, le=1)
    # A ramp: each phase's share treated, or for the form `enrolment` its share enrolled
    phases: tuple[Annotated[float, Field(gt=0, le=1)], ...] = Field(default=(), max_length=MAX_PHASES)
    form: Literal["sticky", "fresh", "newcomers", "enrolment"] = "sticky"
    phase_days: int = Field(default=4, ge=1, le=90)
    shock: float = Field(default=0.0, ge=0)  # Each phase draws one between 0 and this.
    shock_kind: Literal["additive", "multiplicative"] = "additive"
    novelty: float = Field(
        default=0.0, ge=-1
    )  # The effect starts this share larger, which halves each phase.
    persistence: float = Field(
        default=0.5, ge=0, le=1
    )  # The share of a ramp's noise that stays with the user
    every_night: bool = False  # Whether to decide on each night of the ramp
    statements: tuple[Assumption, ...] = ()  # Each is also scored, as if every metric stated it.
    # Sets of its metrics, each decided as an experiment of its own. By default all are one.
    experiments: dict[Name, Names] | None = None
    history: int | None = Field(default=None, ge=5)  # So many runs make one team's past experiments.

    thresholds: Names = ()  # Of the policy, or `all`. Each is also scored halved, and doubled.

    @field_validator("thresholds")
    @classmethod
    def _of_the_policy(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if names == ("all",):
            return THRESHOLDS
        if unknown := [name for name in names if name not in THRESHOLDS]:
            raise ValueError(f"has no threshold {unknown[0]!r}. {suggest(unknown[0], THRESHOLDS)}")
        return names

    @field_validator("models", mode="before")
    @classmethod
    def _by_name(cls, value: Any) -> Any:
        """A name alone stands for that model as it comes."""
        if isinstance(value, list) and all(isinstance(name, str) for name in value):
            value = dict.fromkeys(value)
        if isinstance(value, dict):
            return {
                name: {"model": name} | (keys or {}) if isinstance(keys or {}, dict) else keys
                for name, keys in value.items()
            }
        return value

    @property
    def metrics(self) -> dict[str, Model]:
        return self.models or {"y": self}

    @property
    def metric_specs(self) -> list[str | dict[str, Any]]:
        """As a spec lists them."""
        specs: list[str | dict[str, Any]] = []
        for name, model in self.metrics.items():
            keys = model.model_dump(include={"guardrail", "spillover", "quantile"}, exclude_defaults=True)
            if self.phases:
                keys |= {"from": "days", "column": name}
            elif model.model in WITH_PRE_PERIOD:
                keys["pre"] = f"{name}_before"
            if model.is_in_log:  # Each keeps other events, so each has a table of its own.
                keys |= {"from": name, "pre_days": EARLIER_DAYS}
            specs.append({"name": name} | keys if keys else name)
        return specs

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.nights and (
            self.first_look > self.nights
            or any(it.model not in NIGHT_BY_NIGHT for it in self.metrics.values())
        ):
            raise ValueError(
                f"with `nights` needs a model that grows night by night ({', '.join(NIGHT_BY_NIGHT)}), "
                "and a `first_look` within them"
            )
        if any(it.spillover == "pairs" and not it.is_in_log for it in self.metrics.values()):
            raise ValueError(f"can state `spillover: pairs` only of a model of a log ({', '.join(RATES)})")
        if self.phases and (
            self.design not in ("bernoulli", "cluster") or self.nights or self.needs_log or self.enrolled < 1
        ):
            raise ValueError(
                "with `phases` needs the bernoulli or the cluster design, and takes no `nights`, "
                "`enrolled` or model of a log"
            )
        if self.every_night and (not self.phases or self.form not in ("sticky", "fresh")):
            raise ValueError("has `every_night`, which needs `phases` in the form sticky or fresh")
        if self.form == "enrolment" and list(self.phases) != sorted(self.phases):
            raise ValueError("has an enrolment that shrinks. List `phases` in ascending order")
        if self.form != "enrolment" and 1 in self.phases:
            raise ValueError("has a phase with no control. Keep a holdback, as in 0.99")
        if self.variants > 1 and self.design not in ("bernoulli", "cluster"):
            raise ValueError(
                "several `variants` can be simulated under the bernoulli and cluster designs only"
            )
        return self

    @property
    def ever_enrolled(self) -> float:
        return self.phases[-1] if self.phases and self.form == "enrolment" else self.enrolled

    @property
    def needs_log(self) -> bool:
        return any(model.is_in_log for model in self.metrics.values())

    @property
    def clustered(self) -> bool:
        return "cluster" in self.design

    @property
    def shares(self) -> tuple[float, ...]:
        return self.shares_at(self.p)

    def shares_at(self, p: float) -> tuple[float, ...]:
        """Variant v gets v parts of the treated share, so that the shares are unequal."""
        parts = range(1, self.variants + 1)
        return (1 - p, *(p * part / sum(parts) for part in parts))
