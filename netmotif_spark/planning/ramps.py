"""Compares ramps before launch. Their errors follow from that of an even split, and from their shares."""

from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.estimators.ramp.curve import Curve
from netmotif_spark.inference.variance import Covariance
from netmotif_spark.policy import policy
from netmotif_spark.results.wording import number

HOLDBACK = 0.1


@dataclass(frozen=True, kw_only=True)
class RampOutlook:
    """A row of the command's table. The phases are equally long, and users keep a sticky hash."""

    ramp: str
    unseen: float  # The part of the way from none treated to all
    widest_step: float  # Between two shares that are seen
    detectable_if_steady: float  # If a user's noise is the same in every phase
    detectable_if_fresh: float  # If it is new in each
    recommended: bool = False


def ramp_outlook(shares: list[float], detectable_at_half: float) -> RampOutlook:
    """Var = sum over phases k, l of w_k w_l Cov(t_k, t_l) Cov(noise_k, noise_l), against 4 at an even split.

    Under a sticky hash, Cov(t_k, t_l) = 1 / (the higher share x (1 - the lower)).
    """
    share = np.array(shares)
    phases = len(shares)
    nothing = np.zeros((0, 0))
    days = np.full(phases, 1 / phases)
    weights = Curve(nothing, Covariance(()), share, share, days, nothing, nothing).area_to(1.0)
    covariance = 1 / (np.maximum.outer(share, share) * (1 - np.minimum.outer(share, share)))
    steady = weights @ covariance @ weights
    fresh = phases * weights**2 @ np.diag(covariance)
    return RampOutlook(
        ramp=",".join(f"{it:g}" for it in shares),
        unseen=float(share.min() + 1 - share.max()),
        widest_step=float(np.diff(np.sort(share)).max(initial=0)),
        detectable_if_steady=float(detectable_at_half * np.sqrt(steady / 4)),
        detectable_if_fresh=float(detectable_at_half * np.sqrt(fresh / 4)),
    )


def compare_ramps(ramps: list[list[float]], detectable_at_half: float) -> list[RampOutlook]:
    """Recommends the most precise of those that see most of the way, or else the one that sees furthest."""
    compared = [ramp_outlook(shares, detectable_at_half) for shares in ramps]
    best = min(compared, key=lambda it: (max(it.unseen, policy().longest_stretch), it.detectable_if_fresh))
    return [replace(it, recommended=it is best) for it in compared]


def with_holdback(ramps: list[list[float]]) -> list[list[float]]:
    """Each ramp that stops short is also tried with a last phase that holds a few users back."""
    longer = [[*shares, 1 - HOLDBACK] for shares in ramps if 1 - max(shares) > policy().longest_stretch]
    return [*ramps, *(shares for shares in longer if shares not in ramps)]


def ramp_recommendation(compared: list[RampOutlook], metric: str) -> str:
    """The ramp to take, in a sentence."""
    best = next(it for it in compared if it.recommended)
    low, high = sorted((best.detectable_if_steady, best.detectable_if_fresh))
    condition = (
        "if friends' effects add up" if best.unseen > policy().longest_stretch else "with nothing stated"
    )
    return (
        f"If you ramp up with a coin per user instead, take {best.ramp}: {condition} it can detect "
        f"a change of {number(low, 2)} to "
        f"{number(high, 2)} in {metric}, and leaves {best.unseen:.0%} of the way to a launch unseen."
    )
