"""Phases whose effects on friends differ can be read two ways, and the data cannot choose.

The effect may change with the share treated, or with time. A launch is then known only up to the choice, so
its confidence set is the union of the two readings' intervals.
"""

from dataclasses import dataclass, replace

from netmotif_spark.common.result_names import Estimand
from netmotif_spark.inference.intervals import interval_of, margin_of
from netmotif_spark.results.records import Interval, Numbers


@dataclass(frozen=True)
class EitherReading:
    """Each is by estimand. The estimate is that of the first."""

    by_share: dict[Estimand, Numbers]
    by_time: dict[Estimand, Numbers]

    def at(self, estimand: Estimand, error_rate: float) -> Interval | None:
        by_share = interval_of(self.by_share[estimand], estimand, error_rate)
        by_time = interval_of(self.by_time[estimand], estimand, error_rate)
        return by_share.widened(*by_share.way_to(by_time)) if by_share and by_time else by_share

    def numbers(self, confidence: float) -> dict[Estimand, Numbers]:
        """The standard error is read off the interval's further end."""
        found = dict(self.by_share)
        for estimand, first in self.by_share.items():
            second = self.by_time[estimand]
            if first.status != "ok" or second.status != "ok":
                continue
            estimate, lower, upper = first.interval.widened(*first.interval.way_to(second.interval))
            error = max(estimate - lower, upper - estimate) / margin_of(1.0, confidence, first.freedom)
            p_value = first.p_value
            if p_value is not None:
                p_value = (
                    max(p_value, second.p_value or 0) if estimate * second.interval.estimate > 0 else 1.0
                )
            found[estimand] = replace(first, ci_lower=lower, ci_upper=upper, std_error=error, p_value=p_value)
        return found
