"""Friends outside the experiment. They are in control now, and a launch to everyone treats them too.

Their effect cannot be seen, so each is taken to matter as much as one of the same user's friends inside.
A user with no friend inside whose arm varies is *stranded*; users with about as many friends carry theirs.
"""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.friends import Friends
from netmotif_spark.blocks.records import Added, Record

BAND_EDGES = np.unique(np.ceil(1.25 ** np.arange(80)))  # Of the number of friends
LEAST_PER_BAND = 30


def _band(friends: Friends) -> np.ndarray:
    return np.searchsorted(BAND_EDGES, friends.draw.friends, side="right")


@dataclass(frozen=True)
class Bands(Record):
    """Each is `[band]`."""

    stranded: Added  # The outside friends of stranded users
    others: Added  # The other users
    friends_of_others: Added

    @classmethod
    def of(cls, friends: Friends) -> "Bands":
        """One block's users, by their number of friends."""
        band = _band(friends)
        membership = friends.free > 0
        draw = friends.draw
        columns = (draw.reachable * ~membership, membership, draw.friends * membership)
        return cls(*(np.bincount(band, column, len(BAND_EDGES) + 1) for column in columns))


class OutsideFriends:
    def __init__(self, bands: Bands, per_friend: float | None = None) -> None:
        self.per_friend = per_friend  # If enrolment was random, it is known for everyone.
        # Thin bands join the next, and a thin last one joins the one before.
        group = np.zeros(len(bands.others), int)
        number = 0
        gathered = 0
        for band, users in enumerate(bands.others):
            group[band] = number
            gathered = gathered + users
            if gathered >= LEAST_PER_BAND:
                number = number + 1
                gathered = 0
        group = np.minimum(group, max(number - 1, 0))
        self.carried = ratio(
            np.bincount(group, bands.stranded), np.bincount(group, bands.friends_of_others), 0.0
        )[group]

    def outside_weight(self, friends: Friends) -> np.ndarray:
        """`[unit]`: how many outside friends each of its free friends stands for."""
        if self.per_friend is not None:
            return np.full(len(friends.free), self.per_friend, np.float32)
        represented = friends.draw.reachable + friends.draw.friends * self.carried[_band(friends)]
        return ratio(represented, friends.free, 0.0).astype(np.float32)
