"""One table of an event table's rows, by day, arm and fate. Reading the events fills it in."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from netmotif_spark.inference.daily_rows import share_of_usual
from netmotif_spark.inputs.events import TableRead
from netmotif_spark.metrics.aggregates import EventKind
from netmotif_spark.metrics.left_out import IN_WINDOW
from netmotif_spark.metrics.volume import OF_NON_PARTICIPANT, UNMATCHED
from netmotif_spark.results.evidence import Nouns


@dataclass(frozen=True)
class RowTable:
    """For one kind of event. Its days begin some days before the start."""

    read: TableRead
    kind: EventKind

    @property
    def start(self) -> int:
        """The place of the experiment's first day."""
        return -self.read.events.plan.calendar.first

    def date_at(self, place: int | np.integer) -> date:
        """The date of a day's place."""
        return self.read.events.plan.calendar.date_of(int(place) - self.start)

    @property
    def users(self) -> np.ndarray:
        """`[arm]`"""
        return self.read.counts.left_out.users

    @property
    def _by_day(self) -> np.ndarray:
        return self.read.counts.left_out.by_day[self.read.events.plan.kinds.index(self.kind)]

    @property
    def of_units(self) -> np.ndarray:
        """`[arm, day]`: the units' rows, before their exposure too."""
        return self._by_day.sum(axis=0)

    @property
    def kept(self) -> np.ndarray:
        """`[arm, day]`: those that the metrics take."""
        return self._by_day[IN_WINDOW]

    @property
    def smaller_arms(self) -> dict[str | None, float]:
        """By variant: its kept rows, or the control's if they are fewer. An audience has no arms."""
        kept = self.kept.sum(axis=1)
        variants = self.read.events.user.population.layout.arms[1:]
        by_variant: dict[str | None, float] = dict(zip(variants, np.minimum(kept[0], kept[1:]), strict=True))
        return {variant: max(rows, 1) for variant, rows in (by_variant or {None: kept[0] / 2}).items()}

    @property
    def _subset(self) -> int:
        subset = self.read.events.plan.subset_of(self.kind)
        return 0 if subset is None else 1 + subset

    def unmatched(self, fate: int) -> np.ndarray:
        """`[day]`: the rows that are no unit's, in that way."""
        return self.read.tally.volume.unmatched[self._subset, UNMATCHED.index(fate)]

    @property
    def whom(self) -> str:
        """Whom the non-participants' ids match, in words."""
        return "no user"

    @property
    def non_participants(self) -> np.ndarray:
        """`[day]`: the rows whose arm would be that of someone outside the experiment."""
        return self.unmatched(OF_NON_PARTICIPANT)

    @property
    def everyones(self) -> np.ndarray:
        """`[day]`"""
        return self.read.tally.volume.daily[self._subset]

    @property
    def phases(self) -> np.ndarray:
        """`[day]`: days with the same number lie in the same phases."""
        ramp = self.read.events.user.population.ramp
        days = np.arange(len(self.everyones)) - self.start
        steps = np.array(ramp.bounds[1:] if ramp else ())
        return np.searchsorted(steps, days, "right") + np.searchsorted(steps, days + 1, "left")

    @property
    def is_compared(self) -> np.ndarray:
        """`[day]`: whether all of it is in the window, and none of it in a pause."""
        ramp = self.read.events.user.population.ramp
        days = np.arange(len(self.everyones)) - self.start
        is_compared = (days >= 0) & (days + 1 <= (ramp.bounds[-1] if ramp else np.inf))
        for begins, ends in ramp.pauses if ramp else ():
            is_compared &= (days + 1 <= begins) | (days >= ends)
        return is_compared

    @property
    def share_of_usual(self) -> np.ndarray:
        """`[day]`: under 1 on the thin days of the window."""
        calendar = self.read.events.plan.calendar
        first_exposure = -int(self.read.counts.negated_first_exposure)
        # A kind of event may begin later than its table does.
        due_from = None if self._subset else int(np.searchsorted(calendar.midnights, first_exposure))
        return np.where(self.is_compared, share_of_usual(self.everyones, self.date_at(0), due_from), 1.0)


@dataclass(frozen=True)
class RowsByUnit(RowTable):
    """For an audience, whose rows have the arm of the unit that they name."""

    counted: np.ndarray  # [(each arm, the units outside the experiment), day]
    nouns: Nouns

    @property
    def users(self) -> np.ndarray:
        """Their rows stand in, since units differ so much in size."""
        return self.counted[:-1].sum(axis=1)

    @property
    def whom(self) -> str:
        return f"none of the {self.nouns.units}"

    @property
    def _by_day(self) -> np.ndarray:
        in_window = self.counted[:-1] * (np.arange(self.counted.shape[1]) >= self.start)
        return np.array([self.counted[:-1] - in_window, in_window])

    @property
    def non_participants(self) -> np.ndarray:
        return self.counted[-1]
