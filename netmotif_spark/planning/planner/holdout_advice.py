"""A holdout's plan in words."""

import pandas as pd

from netmotif_spark.planning.planner.advice import percent
from netmotif_spark.planning.planner.comparison import Compared
from netmotif_spark.planning.planner.durations import DesignOutlook
from netmotif_spark.planning.planner.holdout import spillover_seen
from netmotif_spark.planning.planner.outlook import MOST_DAYS, POWER


def table(compared: Compared, held_out: float) -> str:
    """A row per design, under a line that says what the columns mean."""

    def days(design: DesignOutlook) -> str:
        if not compared.grows_with_days:
            return "enough users" if design.days else "too few users"
        return str(design.days or f"over {MOST_DAYS}")

    rows = pd.DataFrame(
        {
            "design": f"{it.clusters:,} clusters" if it.clusters else "a coin per user",
            "clusters held out": f"{it.clusters * held_out:.0f}" if it.clusters else "",
            "edges cut": f"{it.edges_cut:.0%}",
            "spillover seen": f"{spillover_seen(it):.0%}",
            "days": days(it),
            "minimum detectable effect": percent(it.minimum_detectable) if it.minimum_detectable else "none",
        }
        for it in compared.designs
    )
    meaning = (
        f"With {100 * held_out:.3g}% held out, these are the days until the gap between the arms shows "
        f"launches worth {100 * compared.lift:.3g}%, {POWER:.0%} of the time.\n"
        "That gap holds the share of the spillover that is seen. The minimum detectable effect is that of "
        "the total, with all the spillover."
    )
    return f"{meaning}\n\n{rows.to_string(index=False)}"


def recommendation(compared: Compared, held_out: float) -> str:
    """The design to take, in a sentence."""
    best = compared.checked
    if best.days is None:
        least = (
            f" The least that would show is about {100 * best.least_lift:.3g}%." if best.least_lift else ""
        )
        return f"No design would show launches worth so little.{least} Hold out a larger share."
    if best.clusters is None:
        return (
            "Only a holdout of single users would show that, and it sees none of the spillover. To hold out "
            "whole clusters, take a larger share."
        )
    length = f" for at least {best.days} days" if compared.grows_with_days else ""
    return (
        f"Make {best.clusters:,} clusters, and hold out about {best.clusters * held_out:.0f} of "
        f"them{length}. They would see {spillover_seen(best):.0%} of the spillover."
    )
