"""A metric: where its values come from, how they are prepared, and what counts as better."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from netmotif_spark.spec.fields import Name, Names, Section, Share, Text

# What a team knows of the effect of other users' arms on a metric, from the weakest to the strongest
Assumption = Literal["any", "additive", "not_harmful", "pairs", "none"]
ADDING_UP = ("sum", "count")  # The aggregations whose whole is the sum of their parts
COUNTS_REPEATS = (*ADDING_UP, "mean")  # Those that an event logged twice can change
Quantiles = tuple[Annotated[float, Field(ge=0, lt=0.5)], Annotated[float, Field(gt=0.5, le=1)]]


class Span(NamedTuple):
    """Days are on the calendar, so one may have 23 or 25 hours."""

    days: int = 0
    hours: int = 0

    @classmethod
    def of(cls, text: str) -> "Span":
        """From text such as 7d or 72h."""
        found = re.fullmatch(r"(\d{1,4}) ?(d|days?|h|hours?)|0", text.strip().lower())
        if not found:
            raise ValueError(f"cannot be {text!r}. Give whole days or hours, such as 7d or 72h")
        count = int(found[1] or 0)
        return cls(hours=count) if (found[2] or "d").startswith("h") else cls(days=count)

    @property
    def usual_hours(self) -> int:
        return 24 * self.days + self.hours


class Window(Section):
    after: Name = "0d"
    until: Name

    @property
    def spans(self) -> tuple[Span, Span]:
        return Span.of(self.after), Span.of(self.until)

    @model_validator(mode="after")
    def _is_open_for_a_time(self) -> Self:
        after, until = self.spans
        if after.usual_hours >= until.usual_hours:
            raise ValueError("closes before it opens. Make `until` later than `after`")
        return self


class Metric(Section):
    name: Name
    column: Name | None = None
    denominator: Name | None = None
    pre: Names = Field(default=(), max_length=20)
    winsorize: Quantiles | None = None
    fill: float | None = None
    events: Name | None = Field(default=None, alias="from")
    aggregate: Literal["sum", "count", "any", "mean", "max", "distinct", "active_days"] | None = None
    where: Text | None = None
    window: Window | None = None
    quantile: Share | None = None
    pre_days: int | None = Field(default=None, ge=1, le=3660)
    better: Literal["higher", "lower", "neither"] = "higher"
    guardrail: float | None = Field(default=None, ge=0, lt=1)
    spillover: Assumption = "any"

    @model_validator(mode="before")
    @classmethod
    def _bare_name(cls, value: Any) -> Any:
        return value if isinstance(value, dict | Metric) else {"name": value}

    @field_validator("winsorize", mode="before")
    @classmethod
    def _upper_only(cls, value: Any) -> Any:
        return (0, value) if isinstance(value, str | float | int) else value

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if not self.events and (self.aggregate or self.pre_days):
            raise ValueError("has `aggregate` or `pre_days` without `from`. Name one of the `events` tables")
        if not self.events and (self.where or self.window):
            raise ValueError("has `where` or `window` without `from`. Name one of the `events` tables")
        if self.quantile and (self.denominator or self.winsorize or self.spillover == "pairs"):
            raise ValueError("is a quantile, so it takes no `denominator`, `winsorize` or `spillover: pairs`")
        if self.aggregate == "distinct" and not self.column:
            raise ValueError("needs `column`: the events' column whose different values are counted")
        if self.aggregate in ("sum", "mean", "max") and not self.column:
            raise ValueError(f"needs `column`: the events' column to take the {self.aggregate} of")
        if self.guardrail is not None and self.better == "neither":
            raise ValueError("is a guardrail, so it needs a worse direction. Set `better` to higher or lower")
        if self.spillover == "not_harmful" and self.better == "neither":
            raise ValueError("has `spillover: not_harmful`, so harm needs a direction. Set `better`")
        if self.spillover == "pairs" and self.winsorize:
            raise ValueError("has `spillover: pairs`, which adds up single events. Remove `winsorize`")
        return self

    @property
    def sign(self) -> int:
        """Times this, a change is positive if it is for the better."""
        return -1 if self.better == "lower" else 1

    @property
    def numerator(self) -> str:
        """Its column among the units' values. An event metric makes one of its own name."""
        return self.name if self.events else self.column or self.name

    @property
    def parts(self) -> tuple[str, ...]:
        """Its numerator, and its denominator if it is a ratio."""
        return (self.numerator, self.denominator) if self.denominator else (self.numerator,)

    @property
    def aggregation(self) -> str:
        return self.aggregate or ("sum" if self.column else "count")

    @property
    def adds_up(self) -> bool:
        """Whether a user's value is the sum of what each of their events gives."""
        return self.aggregation in ("sum", "count") and not self.window

    @property
    def before(self) -> str:
        """The name of its column over the days before the start."""
        return f"{self.name} (before)"

    @property
    def role(self) -> Literal["goal", "guardrail", "neither"]:
        return (
            "guardrail" if self.guardrail is not None else "neither" if self.better == "neither" else "goal"
        )
