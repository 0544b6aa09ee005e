"""Which days and which arms a metric's values cover, and on what scale.

The events' reader makes the columns that this asks for, and every estimator reads them by it. A metric's
coverage follows from its own definition and the design, and never from the other metrics that are listed.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from netmotif_spark.blocks.layout import Layout
from netmotif_spark.common.result_names import Status
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.metrics.calendar import rounded_down, rounded_up
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric


class Cover(Enum):
    OWN_DAYS = auto()  # From their exposure on, in the one arm that they have
    EVERY_PHASE = auto()  # Each phase under its own arms
    NAMED_PHASE = auto()  # The others are only held against it.
    STEADY_USERS = auto()  # Their own days, for those whom no phase moved during them


class ValueColumn(NamedTuple):
    """A column of the users' values: one part of a metric, over their own days or in one phase."""

    part: str  # An event metric, or a column of the units table
    phase: int | None = None
    # A sum is scaled up to the days that it stands for: all of its phase's, or all of the ramp's.
    stands_for: Literal["its phase", "all days"] | None = None

    @property
    def name(self) -> str:
        if self.phase is None:
            return self.part
        scaled = f", for {self.stands_for}" if self.stands_for else ""
        return f"{self.part} (phase {self.phase + 1}{scaled})"


class CountedDays(NamedTuple):
    """The part of each phase whose events count. Each array is `[phase]`."""

    first: np.ndarray
    after: np.ndarray
    step: float

    @classmethod
    def of(cls, ramp: Ramp, step: float) -> "CountedDays":
        """Events that are timed by the day cannot be told apart on a day on which a phase begins at noon."""
        bounds = np.array(ramp.bounds, float)
        first = rounded_up(bounds[:-1], step)
        return cls(first, np.maximum(rounded_down(bounds[1:], step), first), step)

    @property
    def days(self) -> np.ndarray:
        return self.after - self.first

    def share_since(self, joined: np.ndarray) -> np.ndarray:
        """`[user, phase]`: the share of them that lies after each user's time."""
        after_joining = np.clip(self.after - joined[:, None], 0, self.days)
        return after_joining / np.where(self.days > 0, self.days, 1)

    def share_counted(self, joined: np.ndarray) -> np.ndarray:
        """The same, for the user's events. All in the step of their exposure count."""
        return self.share_since(rounded_down(joined, self.step))


@dataclass(frozen=True)
class Coverage:
    metric: Metric
    method: Method
    ramp: Ramp | None

    @cached_property
    def event_parts(self) -> list[Metric]:
        by_name = {metric.name: metric for metric in self.method.event_metrics}
        return [by_name[part] for part in self.metric.parts if part in by_name]

    @property
    def _is_dated(self) -> bool:
        """Whether it can be taken over any chosen days."""
        parts = self.event_parts
        return len(parts) == len(self.metric.parts) and not any(part.window for part in parts)

    @cached_property
    def cover(self) -> Cover:
        ramp = self.ramp
        parts = self.event_parts
        if ramp is None:
            return Cover.OWN_DAYS
        is_dated = self._is_dated
        is_a_total = not (self.metric.winsorize or self.metric.quantile)
        if is_dated and is_a_total and all(_adds_over_phases(part, ramp) for part in parts):
            return Cover.EVERY_PHASE
        if not ramp.moves or len(ramp.phases) == 1:
            return Cover.OWN_DAYS
        return Cover.NAMED_PHASE if is_dated else Cover.STEADY_USERS

    @property
    def is_by_phase(self) -> bool:
        return self.cover in (Cover.EVERY_PHASE, Cover.NAMED_PHASE)

    @property
    def columns(self) -> list[ValueColumn]:
        """Its numerator and any denominator, for the estimators that take one arm per user."""
        if not (self.ramp and self.is_by_phase):
            return [ValueColumn(part) for part in self.metric.parts]
        if self.cover is Cover.NAMED_PHASE:
            return self.in_phase(self.ramp.named)
        return [ValueColumn(part, self.ramp.named, "all days") for part in self.metric.parts]

    def in_phase(self, phase: int) -> list[ValueColumn]:
        """Its numerator and any denominator within one phase."""
        is_scaled = self.cover is Cover.EVERY_PHASE
        return [ValueColumn(part, phase, "its phase" if is_scaled else None) for part in self.metric.parts]

    @property
    def all_columns(self) -> list[ValueColumn]:
        phases = self.ramp.phases if self.ramp and self.is_by_phase else ()
        return [*self.columns, *(column for phase in phases for column in self.in_phase(phase))]

    @property
    def days_from_exposure(self) -> float:
        """For how long a user's arm can bear on their value."""
        windows = [part.window for part in self.event_parts if part.window]
        if len(windows) < len(self.metric.parts):
            return np.inf
        return max(window.spans[1].usual_hours for window in windows) / 24

    def time_step(self, layout: Layout) -> float:
        """That of its most coarsely timed table."""
        return max(self._time_steps(layout), default=0.0)

    def status(self, layout: Layout, phase: int | None = None) -> Status:
        """Whether its days can be told from the others: those of a phase, by default the named one."""
        if self.ramp and self.ramp.pauses and self.cover is Cover.OWN_DAYS and not self._is_dated:
            return "paused_days"
        if not (self.ramp and self.is_by_phase):
            return "ok"
        at = self.ramp.named if phase is None else phase
        days = [CountedDays.of(self.ramp, step).days[at] for step in self._time_steps(layout)]
        are_unlike = self.cover is Cover.NAMED_PHASE and not np.isclose(min(days), max(days))
        return "coarse_times" if not min(days) or are_unlike else "ok"

    def _time_steps(self, layout: Layout) -> list[float]:
        return [layout.time_steps.get(str(part.events), 0.0) for part in self.event_parts]


def _adds_over_phases(part: Metric, ramp: Ramp) -> bool:
    if part.aggregation == "active_days":  # A day that two phases share would count in both.
        return all(bound % 1 == 0 for bound in ramp.bounds)
    return part.adds_up
