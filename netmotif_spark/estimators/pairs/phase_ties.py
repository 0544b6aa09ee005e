"""One phase of a ramp as an experiment of its own, on the scale of all the days with everyone there.

An event shows the effect of two arms only once both users have been exposed. Those that do are scaled up to
stand for the rest of their owners' events too.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from netmotif_spark.blocks.arrays import ratio
from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import CONTROL
from netmotif_spark.blocks.partners import AS_OWNER, PairColumn, Partners
from netmotif_spark.designs.ramp.design import RampedBernoulli
from netmotif_spark.estimators.pairs.launch import PairTarget
from netmotif_spark.estimators.pairs.ties import Drawn, TieView
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.metrics.coverage import CountedDays


class PhaseTies(TieView):
    """Take it `for_target` before reading any column."""

    def __init__(
        self, contrast: Contrast, columns: tuple[PairColumn, ...], block: Partners, phase: int
    ) -> None:
        design = contrast.design
        assert isinstance(design, RampedBernoulli)
        self.ramp = design.ramp
        self.phase = phase
        contrast = replace(contrast, design=design.in_phase(phase))
        users = replace(block.users, members=design.members_in_phase(block.users.members, phase))
        block = replace(block, users=users, partner=design.members_in_phase(block.partner, phase))
        super().__init__(contrast, columns, block)
        self.place = {
            column._replace(phase=None): at
            for at, column in enumerate(columns)
            if column.phase in (None, phase)
        }
        self.tables = {metric.name: str(metric.events) for metric in contrast.method.event_metrics}
        self.step = 0.0
        self.stands_for: dict[str, float] = {}

    def for_target(self, paired: PairTarget, stands_for: np.ndarray) -> "PhaseTies":
        """`stands_for` is `[part]`: how many of its table's events each one between exposed users is for."""
        _ = self.joint_weights, self.by_rand_unit, self.units  # Worked out once, for all the copies
        view = copy(self)
        view.stands_for = {
            self.tables[part]: float(it) for part, it in zip(paired.parts, stands_for, strict=True)
        }
        view.step = max(self.contrast.layout.time_steps.get(table, 0.0) for table in view.stands_for)
        return view

    def _share_there(self, members: Members) -> np.ndarray:
        assert members.joined is not None
        share = CountedDays.of(self.ramp, self.step).share_counted(members.joined)[:, self.phase]
        return share * (members.arm >= 0)

    @cached_property
    def presence(self) -> np.ndarray:
        return self._share_there(self.block.users.members)

    @cached_property
    def _both_there(self) -> np.ndarray:
        """`[tie]`"""
        return np.minimum(self.presence[self.block.user], self._share_there(self.block.partner))

    def _to_all_days(self, metric: str) -> float:
        step = self.contrast.layout.time_steps.get(self.tables[metric], 0.0)
        return float(ratio(self.ramp.days.sum(), CountedDays.of(self.ramp, step).days[self.phase], 0.0))

    def paired(self, column: PairColumn) -> np.ndarray:
        """Scaled to all the days, and to the events that were still waiting."""
        amounts = super().paired(column)
        if column.kind == "value":
            return amounts * (self._to_all_days(column.name) * self.stands_for[self.tables[column.name]])
        if column.kind == "events":
            return amounts * self.stands_for[column.name]
        return amounts * self._both_there[:, None] if column.kind == "before" else amounts

    def unpaired(self, column: PairColumn) -> np.ndarray:
        """Scaled to all the days."""
        amounts = super().unpaired(column)
        if column.kind == "value":
            return amounts * self._to_all_days(column.name)
        return amounts * self.presence[:, None] if column.kind == "before" else amounts

    def waiting(self, paired: PairTarget) -> np.ndarray:
        """`[part, (between exposed users, with a partner who is still to be)]`: the target's events.

        Only partners in control count, since the treatment may change how many events the others have.
        """
        partner = Drawn.of(self.contrast, self.block.partner)
        weight = np.where(self.block.partner.arm < 0, 1.0, partner.weights[:, CONTROL])
        weight = weight * self.in_segment(paired.target, self.block.users.members)[self.block.user]
        counts = [
            self.block.paired[self.place[PairColumn(kind, self.tables[part])]][:, AS_OWNER]
            for part in paired.parts
            for kind in ("events", "waiting")
        ]
        return (np.array(counts) @ weight).reshape(-1, 2)
