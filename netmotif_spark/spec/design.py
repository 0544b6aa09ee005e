"""The part of a spec that says how the users were randomized."""

from collections.abc import Callable
from datetime import date, datetime, time, tzinfo
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from netmotif_spark.spec.data import Assignments
from netmotif_spark.spec.fields import Moment, Name, Section, Share, as_list

MAX_PHASES = 20
MAX_SATURATIONS = 20
PROPENSITIES = {"p", "shares", "p_column"}
KEYS_OF_KIND = {
    "bernoulli": PROPENSITIES | {"phases"},
    "cluster": PROPENSITIES | {"phases", "cluster"},
    "complete": {"p", "shares", "cluster", "strata"},
    "two_stage": {"cluster", "saturation", "saturations"},
    "replicates": {"assignments", "cluster"},
}


def _check_saturations(probabilities: dict[float, float]) -> dict[float, float]:
    if len(probabilities) < 2:
        raise ValueError("needs two saturations or more. With one, the design is of kind bernoulli")
    if abs(sum(probabilities.values()) - 1) > 0.011:  # Thirds may be written as 0.33.
        raise ValueError(f"has probabilities that sum to {sum(probabilities.values()):g}. Make them sum to 1")
    return probabilities


# Each share that a cluster may draw, with its probability
Saturations = Annotated[
    dict[Annotated[float, Field(ge=0, le=1)], Annotated[float, Field(gt=0, le=1)]],
    Field(max_length=MAX_SATURATIONS),
    AfterValidator(_check_saturations),
]


class Split(Section):
    """How the users are shared out."""

    p: Share | None = None
    shares: dict[Name, Share] | None = None
    enrolled: float | None = Field(default=None, gt=0, le=1)

    @model_validator(mode="after")
    def _shares_are_whole(self) -> Self:
        if self.shares and abs(sum(self.shares.values()) - 1) > 1e-3:
            raise ValueError(f"has shares that sum to {sum(self.shares.values()):g}. Make them sum to 1")
        return self

    def arm_shares(self, arms: tuple[str, ...]) -> tuple[float, ...] | None:
        """`[arm]`. None if the section gives neither `p` nor `shares`. An arm that is not named has 0."""
        if self.shares:
            return tuple(self.shares.get(arm, 0.0) / sum(self.shares.values()) for arm in arms)
        return None if self.p is None else (1 - self.p, *[self.p / (len(arms) - 1)] * (len(arms) - 1))


class Phase(Split):
    start: Moment
    p: float | None = Field(default=None, ge=0, le=1)
    shares: dict[Name, Annotated[float, Field(ge=0, le=1)]] | None = None
    _instant: datetime | None = None  # `start` as it was written, until it is `settled`

    @model_validator(mode="after")
    def _one_propensity(self) -> Self:
        if self.p is not None and self.shares:
            raise ValueError("has both `p` and `shares`. Keep one")
        return self

    @property
    def sets_propensities(self) -> bool:
        return self.p is not None or bool(self.shares)

    @property
    def has_one_arm(self) -> bool:
        """Whether it puts everyone in one arm, so that nothing is compared."""
        return self.p in (0, 1) or 1 in (self.shares or {}).values()

    def before_spark(self, zone: tzinfo) -> "Phase":
        """With no offset, for the spec's own checks. As in a table, a midnight in UTC stands for its date."""
        start = self.start
        is_instant = start.tzinfo and (start.utcoffset() or start.time() != time())
        on_the_clock = start.astimezone(zone) if is_instant else start
        phase = self.model_copy(update={"start": on_the_clock.replace(tzinfo=None)})
        phase._instant = start if is_instant else self._instant
        return phase

    def settled(self, on_the_clock: Callable[[datetime], datetime]) -> "Phase":
        """If it was written with an offset, on the clock by which the tables are read."""
        if self._instant is None:
            return self
        phase = self.model_copy(update={"start": on_the_clock(self._instant)})
        phase._instant = None
        return phase


class Design(Split):
    kind: Literal["bernoulli", "cluster", "complete", "two_stage", "replicates"]
    p_column: Name | None = None
    cluster: Name | None = None
    saturation: Name | None = None
    saturations: Saturations | None = None
    strata: Name | None = None
    assignments: Assignments | None = None
    phases: Annotated[tuple[Phase, ...], BeforeValidator(as_list)] | None = Field(
        default=None, min_length=1, max_length=MAX_PHASES
    )

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        allowed = KEYS_OF_KIND[self.kind]
        given = {key for key, value in self if value is not None} - {"kind", "enrolled"}
        if given - allowed:
            raise ValueError(f"of kind {self.kind} takes {sorted(allowed)}. Remove {sorted(given - allowed)}")
        in_first_phase = self.phases and self.phases[0].sets_propensities
        if len(given & PROPENSITIES) > 1 or (
            self.is_bernoulli and not given & PROPENSITIES and not in_first_phase
        ):
            raise ValueError(
                "needs one of `p` (the chance of treatment, such as 0.5), `shares` or `p_column`"
            )
        if self.kind == "cluster" and not self.cluster:
            raise ValueError("of kind cluster needs `cluster`: the column with each unit's cluster")
        if self.kind == "two_stage" and allowed - given:
            raise ValueError(
                "of kind two_stage needs the columns `cluster` and `saturation`, and `saturations`: each "
                "share that a cluster could draw with its probability, as in {0.1: 0.25, 0.5: 0.5, 0.9: 0.25}"
            )
        if self.kind == "replicates" and not self.assignments:
            raise ValueError("of kind replicates needs `assignments`: the table of replicate assignments")
        if self.phases and self.p_column:
            raise ValueError("has both `phases` and `p_column`. Keep one")
        return self

    @property
    def is_bernoulli(self) -> bool:
        return self.kind in ("bernoulli", "cluster")

    def comparing_phases(self, last_day: date = date.max) -> list[Phase]:
        """Those that have begun, up to the last that compares arms. Any before it that do not are pauses."""
        begun = [phase for phase in self.phases or () if phase.start.date() <= last_day]
        while begun and begun[-1].has_one_arm:
            begun.pop()
        return begun

    def closes_at(self, last_day: date = date.max) -> datetime | None:
        """When everyone was put in one arm, if they are still there on that day."""
        rest = (self.phases or ())[len(self.comparing_phases(last_day)) :]
        return rest[0].start if rest and rest[0].start.date() <= last_day else None

    def _runs_before(self, first: Phase | None, midnight: datetime) -> bool:
        """Whether the design's own propensities are a phase, from `start` until the first that is listed."""
        if first is None or first.start.date() > midnight.date():
            return True
        return first.start > midnight and bool(self.p or self.shares) and first.sets_propensities

    def phases_between(self, start: date, last_day: date) -> list[Phase]:
        """The `comparing_phases` in full. Each keeps what it does not set from the one before."""
        midnight = datetime.combine(start, time())
        before = Phase(start=midnight, p=self.p, shares=self.shares, enrolled=self.enrolled)
        listed = self.comparing_phases()
        begun = [before] if self._runs_before(listed[0] if listed else None, midnight) else []
        for phase in self.comparing_phases(last_day):
            propensities = phase if phase.sets_propensities else before
            enrolled = phase.enrolled or before.enrolled
            before = Phase(start=phase.start, p=propensities.p, shares=propensities.shares, enrolled=enrolled)
            begun.append(before)
        return begun
