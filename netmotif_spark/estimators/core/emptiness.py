"""Evidence on a metric that is empty for some users, or zero for all."""

from collections.abc import Iterator

import numpy as np

from netmotif_spark.blocks.layout import TREATED
from netmotif_spark.estimators.core.arms import FRIENDS, ArmMeans
from netmotif_spark.estimators.core.targets import Setting, Target
from netmotif_spark.results.evidence import KnownShares, NoEvents


def known_shares(target: Target, by_side: np.ndarray, p_value: float) -> KnownShares:
    """`by_side` is the share of each arm that has the metric, and `p_value` tests their difference."""
    control, treated = map(float, by_side)
    return KnownShares(control=control, treated=treated, p_value=p_value, spread=target.outcome.std_dev)


def has_no_events(setting: Setting, target: Target) -> bool:
    """Whether it is an event metric, and no ratio, that is zero for everyone."""
    metric = setting.coverage(target).metric
    return bool(target.outcome.is_zero and metric.events and not metric.denominator)


def no_events_in_whole_arms(arms: ArmMeans, target: Target) -> Iterator[NoEvents]:
    """The evidence for such a metric, where each user counts in one arm."""
    if has_no_events(arms.setting, target):
        known_share = target.outcome.known / arms.users(FRIENDS).sum()
        yield NoEvents(treated=float(arms.rand_units(FRIENDS)[TREATED] * known_share))
