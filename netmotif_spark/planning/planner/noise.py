"""How a metric's noise falls as an experiment runs longer.

Over d days, a user's value beside the mean has a variance of  staying + fresh / d.  What is fresh each day
averages out. What stays with the user does not, and only a pre-period takes some of it away.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.planning.planner.past import Past, after_a_shorter_past, over_fewer_days
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import Metric


@dataclass(frozen=True)
class Noise:
    """Each part is a share of the variance that the plan's own window showed."""

    staying: float = 1.0
    fresh: float = 0.0
    least_days: int = 1  # Before which its `window` has not closed

    @classmethod
    def of(
        cls, metric: Metric, method: Method, past: Past | None, outcomes: Mapping[str, Outcome]
    ) -> "Noise":
        """From the spread of its values, and of its copies' over other days."""
        variances = {
            name: _relative_variance(it)
            for name, it in outcomes.items()
            if it.status == "ok" and it.typical[0]
        }
        return cls.from_variances(metric, method, past, variances)

    @classmethod
    def from_variances(
        cls, metric: Metric, method: Method, past: Past | None, variances: Mapping[str, float]
    ) -> "Noise":
        """From those of its lift and of its copies', by name."""
        parts = [it for it in method.event_metrics if it.name in metric.parts]
        if past is None or not parts:
            return cls()

        def variance(name: str) -> float | None:
            return variances[name] / variances[metric.name] if name in variances else None

        shorter = variance(over_fewer_days(metric.name))
        fresh = float(past.window)  # If the short window has no events at all
        if shorter is not None:
            fresh = min(max(shorter - 1, 0) / (1 / past.short_window - 1 / past.window), past.window)
        staying = 1 - fresh / past.window

        pre_days = max(part.pre_days or 0 for part in parts)
        halved = variance(after_a_shorter_past(metric.name))
        if pre_days > past.earlier > 1 and halved:  # The noise of the pre-period falls with its days too.
            per_inverse_day = max(halved - 1, 0) / (1 / ceil(past.earlier / 2) - 1 / past.earlier)
            staying = max(staying - per_inverse_day * (1 / past.earlier - 1 / pre_days), 0)
        hours = max((part.window.spans[1].usual_hours for part in parts if part.window), default=1)
        return cls(staying, fresh, ceil(hours / 24))

    def after(self, days: int, beyond_bernoulli: float = 0.0) -> float:
        """The variance, where that of a coin per user over the plan's window is 1.

        `beyond_bernoulli` is what a design adds there. Few clusters cannot show whether that stays, so it is
        taken not to fall with more days, and to grow with fewer.
        """
        by_bernoulli = self.staying + self.fresh / days
        return by_bernoulli + beyond_bernoulli * max(by_bernoulli, 1)


def _relative_variance(outcome: Outcome) -> float:
    y, d = outcome.typical
    return (outcome.std_dev * d / y) ** 2 / outcome.known
