"""A plan's rows: each design at the duration that it needs, and all of them at equal durations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from netmotif_spark.inference.intervals import margin_of
from netmotif_spark.planning.planner.outlook import MOST_DAYS, WEEK, Forecast

USUAL_DAYS = (WEEK, 2 * WEEK, 4 * WEEK, 8 * WEEK)
# One past gives the noise of the weeks ahead only roughly, and a forecast is a formula. Beside the error of
# its draws, a rate has that of an effect which is larger or smaller by this factor.
FORECAST_FACTOR = 1.15
LEAST_ERROR = 0.03


@dataclass(frozen=True, kw_only=True)
class AtDuration:
    """What a design would do after so many days. Each error is the margin of a 95% interval."""

    days: int
    ships_winner: float
    ships_winner_error: float
    ships_trap: float
    ships_trap_error: float
    minimum_detectable: float | None  # The total effect, as a lift, with nothing stated


@dataclass(frozen=True, kw_only=True)
class DesignOutlook:
    """A row of the plan. The rates are after `days`, or after the most that are tried if none would do."""

    design: str
    clusters: int | None
    edges_cut: float
    days: int | None
    days_for_goals: int | None
    days_for_guardrails: int | None
    ships_winner: float
    ships_winner_error: float
    ships_trap: float
    ships_trap_error: float
    minimum_detectable: float | None
    trap_left: float  # The share of a trap's gain that the arms still show
    recommended: bool = False
    days_by_metric: dict[str, int | None]
    least_lift: float | None  # If no duration would do: what the longest would show
    by_duration: list[AtDuration]  # The same days for every design
    saturations: str | None = None  # In two stages, as --saturations takes them

    @property
    def key(self) -> tuple[str, int | None]:
        """What tells it from a plan's other designs."""
        return self.design, self.clusters

    def after(self, days: int) -> AtDuration:
        """One of the durations that any design needs."""
        return next(it for it in self.by_duration if it.days == days)


class Tried(NamedTuple):
    """A design, with what its draws foretell."""

    clusters: int | None
    edges_cut: float
    forecast: Forecast
    without_each_draw: Sequence[Forecast]
    saturations: Mapping[float, float] | None = None

    def after(self, days: int) -> AtDuration:
        """The error from the draws is the jackknife's."""
        forecast = self.forecast
        winner, trap, _ = forecast.ship_rates(days)
        count = len(self.without_each_draw)
        left_out = np.array([it.ship_rates(days)[:2] for it in self.without_each_draw])
        of_draws = margin_of(1.0, 0.95, count - 1) * np.sqrt((count - 1) * left_out.var(axis=0))
        others = np.array([forecast.ship_rates(days, FORECAST_FACTOR**power)[:2] for power in (-1, 1)])
        of_forecast = np.abs(others - [winner, trap]).max(axis=0)
        winner_error, trap_error = np.clip(np.hypot(of_draws, of_forecast), LEAST_ERROR, 1)
        return AtDuration(
            days=days,
            ships_winner=winner,
            ships_winner_error=float(winner_error),
            ships_trap=trap,
            ships_trap_error=float(trap_error),
            minimum_detectable=forecast.minimum_detectable(days),
        )


def outlooks_of(tried: Sequence[Tried]) -> list[DesignOutlook]:
    """A row for each design."""
    needed = [design.forecast.days_needed() for design in tried]
    usual = USUAL_DAYS if tried[0].forecast.grows_with_days else ()
    durations = sorted({*usual, *(days or MOST_DAYS for days, _ in needed)})
    return [_outlook(design, *own, durations) for design, own in zip(tried, needed, strict=True)]


def _outlook(
    design: Tried, days: int | None, by_metric: dict[str, int | None], durations: list[int]
) -> DesignOutlook:
    forecast = design.forecast
    by_duration = [design.after(duration) for duration in durations]
    at_its_own: dict[str, Any] = vars(by_duration[durations.index(days or MOST_DAYS)]) | {"days": days}

    def for_all(role: str) -> int | None:
        needed = [
            by_metric[planted.metric.name] for planted in forecast.metrics if planted.metric.role == role
        ]
        return None if None in needed else max(filter(None, needed), default=0)

    return DesignOutlook(
        **at_its_own,
        design="two_stage" if design.saturations else "cluster" if design.clusters else "bernoulli",
        saturations=",".join(
            f"{share:g}={chance:.6g}" for share, chance in (design.saturations or {}).items()
        )
        or None,
        clusters=design.clusters,
        edges_cut=design.edges_cut,
        days_for_goals=for_all("goal"),
        days_for_guardrails=for_all("guardrail"),
        trap_left=max(forecast.own[it.metric.name].trap_shows for it in forecast.metrics if it.lift),
        days_by_metric=by_metric,
        least_lift=None if days else forecast.least_lift(MOST_DAYS),
        by_duration=by_duration,
    )
