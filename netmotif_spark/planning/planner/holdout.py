"""The plan for a holdout: how many clusters it needs, and how much of the spillover they would see."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from netmotif_spark.planning.planner.durations import DesignOutlook

CLUSTERS_HELD_OUT = (10, 25, 100)  # On average. With fewer than the first, a draw may give no interval.


def cluster_counts(held_out: float, most: int) -> list[int]:
    """The numbers of clusters to try, if that share is held out and the graph has room for `most`."""
    counts = (ceil(round(clusters / held_out, 6)) for clusters in CLUSTERS_HELD_OUT)
    return [count for count in counts if count <= most]


def spillover_seen(design: DesignOutlook) -> float:
    """The share of what friends do that is in the gap between the arms. The rest of a trap is left there."""
    return float(np.clip(1 - design.trap_left, 0, 1)) if design.clusters else 0.0


def choose_for_a_holdout(designs: Sequence[DesignOutlook], held_out: float) -> DesignOutlook:
    """Of those that show the lift, the one that sees most spillover. If none does, the most precise."""
    sound = [it for it in designs if not it.clusters or it.clusters * held_out >= CLUSTERS_HELD_OUT[0] - 0.5]
    if in_time := [design for design in sound if design.days]:
        return max(in_time, key=spillover_seen)
    return max(sound, key=lambda it: it.ships_winner)
