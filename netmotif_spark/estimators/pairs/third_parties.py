"""Tests whether the arm of a user's earlier partner moves that user's events with everyone else.

If each event depends on its own two users alone, it cannot. Under displacement it lowers them, and in a
cascade it raises them. Let E_ik be the events that user i had with randomization unit k before the
experiment, t_k the centred treatment of k, and R_ik the residual of i's total without the events with k.

    T = sum_k t_k B_k        B_k = sum_i w_i E_ik R_ik        Var T = sum_k Var(t_k) B_k^2

B_k does not depend on k's arm, so T has a mean of zero whatever the model behind R. w_i is 1 over i's earlier
events, since the noise grows with them. If each of the n_ik events that i has with k in the window moves i's
other events by g when k is treated,

    E T = g sum_ik w_i E_ik Var(t_k) n_ik

and a launch adds g sum_ik n_ik to the total, which `pairs` does not see.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from netmotif_spark.blocks.arrays import ratio, solve_gram
from netmotif_spark.blocks.gathering import Gathered, Grouping, UnitTerms
from netmotif_spark.blocks.partners import PairColumn
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.estimators.pairs.launch import PairTarget
from netmotif_spark.estimators.pairs.ties import Drawn, TieView
from netmotif_spark.inference.intervals import two_sided
from netmotif_spark.inference.variance import TermSums, concentration, effective_terms

BOTH_ROLES = np.ones(2)
LEAST_PARTNERS = 20  # Randomization units, for the statistic to be near normal
# A sender's budget moves one role and a recipient's attention the other, so each is also tested alone.
SHARES_OF_LEVEL = (((1.0, 1.0), 0.5), ((1.0, 0.0), 0.25), ((0.0, 1.0), 0.25))


@dataclass(frozen=True)
class TrafficSums(Record):
    """For the model behind the residuals. A role is as the owner, or as the other user."""

    gram: Added  # [regressor, regressor]
    products: Added  # [regressor, role]
    tie_squares: Added  # [role]
    tie_products: Added  # [role]
    information: Added  # []: the mean of T per unit of g
    dose: Added  # []: the sum of n


@dataclass(frozen=True)
class ThirdPartySums(Record):
    terms: list[TermSums]  # Per metric, by role
    partners: Added  # [metric]
    concentration: Added  # [metric, 2]: of their weights


class Traffic:
    """One metric's events in one block, by user and by their partners' randomization unit."""

    def __init__(self, view: TieView, paired: PairTarget) -> None:
        self.view = view
        self.paired = paired
        block = view.block
        earlier_column = PairColumn("earlier", paired.table, pre_days=paired.pre_days)
        earlier = view.paired(earlier_column)
        events = view.paired(PairColumn("events", paired.table)) @ BOTH_ROLES
        self.dose = events @ view.is_free

        # A row is a user and an earlier partner's randomization unit.
        is_known = view.is_free & (earlier @ BOTH_ROLES > 0)
        if view.contrast.design.clustered:
            contacts = Grouping.by(block.user, block.partner.rand_unit)
            known = np.flatnonzero(contacts.total(is_known))
            ties = contacts.example[known]
            to_rows = contacts.matrix.tocsr()[known]
        else:
            ties = np.flatnonzero(is_known)
            to_rows = Grouping(ties, len(block.user)).matrix.T
        self.rows = Grouping(block.user[ties], len(block.users.key))
        self.rand_unit = block.partner.rand_unit[ties]
        self.centred, self.variance = Drawn.of(view.contrast, block.partner.take(ties)).centred
        self.earlier = to_rows @ earlier  # [row, role]
        self.events = to_rows @ events
        by_tie, self.totals = self._linearised()
        self.values = to_rows @ by_tie  # [row, role]
        self.all_earlier = self._by_role(earlier_column)
        self.user_weight = 1 / (1 + self.all_earlier @ BOTH_ROLES)
        self.weight = self.user_weight[self.rows.group] * (self.earlier @ BOTH_ROLES)  # [row]

    def _by_role(self, column: PairColumn) -> np.ndarray:
        """`[user, role]`"""
        alone, with_outsider, for_outsider = self.view.unpaired(column).T
        unpaired = np.column_stack([alone + with_outsider, for_outsider])
        return self.view.by_user.total(self.view.paired(column)) + unpaired

    def _linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """`[tie, role]` and `[user, role]`, in the units of the metric."""
        y, d = self.paired.target.outcome.typical
        columns = [PairColumn("value", part) for part in self.paired.parts]
        factors = list(zip(columns, (1 / d, -y / d**2), strict=False))
        by_tie = reduce(np.add, (self.view.paired(column) * factor for column, factor in factors))
        return by_tie, reduce(np.add, (self._by_role(column) * factor for column, factor in factors))

    @cached_property
    def regressors(self) -> np.ndarray:
        """`[user, regressor]`. The last two are the earlier events with treated partners, by role."""
        fixed = np.column_stack([np.ones(len(self.totals)), self.all_earlier, np.sqrt(self.all_earlier)])
        own_treatment = self.view.user_drawn.centred[0][:, None]
        return np.hstack(
            [fixed, fixed * own_treatment, self.rows.total(self.earlier * self.centred[:, None])]
        )

    def sums(self) -> TrafficSums:
        """This block's part of the model behind the residuals."""
        weighted = self.regressors.T * self.user_weight
        by_user = self.user_weight[self.rows.group]
        return TrafficSums(
            gram=weighted @ self.regressors,
            products=weighted @ self.totals,
            tie_squares=by_user @ self.earlier**2,
            tie_products=by_user @ (self.earlier * self.values),
            information=np.array((self.weight * self.variance) @ self.events),
            dose=np.array(self.dose),
        )

    def scores(self, sums: TrafficSums) -> UnitTerms:
        """This block's parts of B, by role, and of the sum of w E, given the merged sums."""
        slopes = solve_gram(sums.gram) @ sums.products
        residuals = (self.totals - self.regressors @ slopes).take(self.rows.group, axis=0)
        # Takes the partner's own events out of both the total and its prediction.
        predicted = self.earlier * ratio(sums.tie_products, sums.tie_squares, 0.0)
        predicted += (self.earlier * self.centred[:, None]) @ slopes[-2:]
        without_partner = residuals - (self.values - predicted)
        treatment = np.column_stack([self.centred, np.sqrt(self.variance)])
        scores = self.weight[:, None] * without_partner
        return UnitTerms(self.rand_unit, [scores, self.weight], weight=treatment).totalled()


def square_scores(whole: Gathered) -> ThirdPartySums:
    """One bucket's part of T and of its variance."""
    terms = []
    for partners in whole.series:
        assert partners.weight is not None
        centred, std_dev = np.hsplit(partners.weight, 2)
        terms.append(TermSums.of(centred * partners.sums[0], std_dev * partners.sums[0]))
    counts = [len(partners.rand_unit) for partners in whole.series]
    concentrated = [concentration(partners.sums[1]) for partners in whole.series]
    return ThirdPartySums(terms, np.array(counts), np.array(concentrated))


@dataclass(frozen=True)
class ThirdParties:
    p_value: float
    total: float  # What they would add to the metric's total under a launch
    variance: float
    freedom: float

    @classmethod
    def of(
        cls, traffic: TrafficSums, sums: ThirdPartySums, metric: int, clustered: bool
    ) -> "ThirdParties | None":
        """Tests for third parties and estimates what they add, unless too few earlier partners met again."""
        total = sums.terms[metric].total
        variance = sums.terms[metric].covariance().variance
        if sums.partners[metric] < LEAST_PARTNERS or traffic.information <= 0:
            return None
        # A few clusters can carry most of the weight, and the model then fits their residuals away.
        freedom = effective_terms(sums.concentration[metric]) if clustered else np.inf
        p_value = 1.0
        for roles, share in SHARES_OF_LEVEL:
            statistic = ratio(total @ roles, np.sqrt(variance(np.array(roles))), 0.0)
            p_value = min(p_value, two_sided(float(statistic), freedom) / share)
        scale = float(traffic.dose / traffic.information)
        return cls(p_value, scale * float(total.sum()), scale**2 * variance(BOTH_ROLES), freedom)
