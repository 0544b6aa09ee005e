"""Phases whose effects on friends differ can be read two ways, and the data cannot choose.

The effect may change with the share treated, or with time. A launch is then known only up to the choice, so
its confidence set is the union of the two readings' intervals. `TwoReadings` gives it at any error rate.
"""

from dataclasses import dataclass, replace

from netmotif_spark.common.result_names import Estimand
from netmotif_spark.inference.intervals import margin_of
from netmotif_spark.results.evidence import TwoReadings
from netmotif_spark.results.records import Numbers

OF_A_VERDICT: tuple[Estimand, ...] = ("tau", "lift")


@dataclass(frozen=True)
class EitherReading:
    """Each is by estimand. The estimate is that of the first."""

    by_share: dict[Estimand, Numbers]
    by_time: dict[Estimand, Numbers]

    def evidence(self) -> list[TwoReadings]:
        """Stores both readings of the estimands that a verdict reads."""
        return [
            TwoReadings(estimand=it, by_share=self.by_share[it], by_time=self.by_time[it])
            for it in OF_A_VERDICT
        ]

    def numbers(self, confidence: float) -> dict[Estimand, Numbers]:
        """The standard error is read off the interval's further end."""
        found = dict(self.by_share)
        for estimand, first in self.by_share.items():
            second = self.by_time[estimand]
            if first.status != "ok" or second.status != "ok":
                continue
            estimate, lower, upper = first.interval.taking_in(second.interval)
            error = max(estimate - lower, upper - estimate) / margin_of(1.0, confidence, first.freedom)
            p_value = _p_value_of_both(first, second)
            found[estimand] = replace(first, ci_lower=lower, ci_upper=upper, std_error=error, p_value=p_value)
        return found


def _p_value_of_both(first: Numbers, second: Numbers) -> float | None:
    """The union leaves out zero only if both intervals do, on the same side."""
    if first.p_value is None:
        return None
    if first.interval.estimate * second.interval.estimate <= 0:
        return 1.0
    return max(first.p_value, second.p_value or 0)
