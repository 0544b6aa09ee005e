"""Checks that compare the arms' units: in their audiences, and in how their events are logged."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netmotif_spark.blocks.arrays import ratio, solve_gram
from netmotif_spark.blocks.gathering import Gathered, UnitTerms, gather
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.blocks.visiting import Blocks
from netmotif_spark.designs.bipartite import Amount, BipartiteBlock, BipartiteLayout
from netmotif_spark.estimators.bipartite.unit_sums import RandUnitTotals, contrasted, terms_of
from netmotif_spark.exposure.baseline import BaselineColumn
from netmotif_spark.inference.checks import check
from netmotif_spark.inference.intervals import studentised, two_sided
from netmotif_spark.inference.variance import TermSums
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import Nouns
from netmotif_spark.results.records import Check
from netmotif_spark.results.wording import p_text
from netmotif_spark.spec.method import Method
from netmotif_spark.spec.metrics import COUNTS_REPEATS

LEAST_REPEATS = 0.001  # The arms' difference, as a share of the events


@dataclass(frozen=True)
class Balance(Record):
    """Of some columns x of the randomization units. The last is tested, net of the others."""

    products: Added  # [column, column]
    by_arm: Added  # [arm, column], weighted by inverse propensity
    terms: list[TermSums]  # Per variant, of t x

    @classmethod
    def of(cls, totals: RandUnitTotals, x: np.ndarray, layout: BipartiteLayout) -> "Balance":
        """Adds up the columns of one bucket's randomization units."""
        rand_units = totals.enrolled.rand_units
        return cls(x.T @ x, rand_units.weights(layout).T @ x, contrasted(rand_units, x, layout))

    def p_values(self) -> list[float]:
        """For each variant, the p-value of its units differing from the control's by chance alone."""
        net = np.append(-solve_gram(self.products[:-1, :-1]) @ self.products[:-1, -1], 1.0)
        rounding = 1e3 * np.sqrt(self.products[-1, -1])
        return [
            two_sided(studentised(own.total @ net, own.covariance().variance(net), rounding))
            for own in self.terms
        ]

    def p_value(self) -> float:
        """Tests all the variants against the control at once, by Bonferroni's correction."""
        p_values = self.p_values()
        return min(min(p_values) * len(p_values), 1.0)


@dataclass(frozen=True)
class Balances(Record):
    ties: Balance  # On the log scale, which very large units cannot drown
    ties_by_arm: Added  # [arm, (units, ties)], weighted by inverse propensity
    repeats: list[Balance]  # Per table that has them counted
    history: list[Balance]  # Per amount from before the start


def balances_of(blocks: Blocks[BipartiteBlock], layout: BipartiteLayout, bytes_sent: float) -> Balances:
    """Gathers the sums behind all of these checks, in one exchange."""
    return gather(blocks, _terms, bytes_sent).reduce(partial(_balances, layout))


def history_p_values(found: Balances, layout: BipartiteLayout, arm: int) -> dict[BaselineColumn, float]:
    """Tests that a variant's units drew what the control's did before the start, by table and pre-period."""
    return {
        BaselineColumn(
            "history", amount.name if amount.kind == "before" else f"the events of {amount.name!r}"
        ): balance.p_values()[arm - 1]
        for amount, balance in zip(_from_before(layout), found.history, strict=True)
        if balance.products[-1, -1] > 0
    }


def _from_before(layout: BipartiteLayout) -> list[Amount]:
    return [amount for amount in layout.amounts if amount.kind in ("earlier", "before")]


def unit_checks(found: Balances, method: Method, layout: BipartiteLayout, nouns: Nouns) -> Iterator[Check]:
    """Yields the checks of the units' ties, and of their repeated events."""
    yield _ties_by_arm(found, layout, nouns)
    for amount, balance in zip(_repeats(layout), found.repeats, strict=True):
        own = _repeated_events(amount.name, balance, layout, nouns)
        parts = {
            metric.name
            for metric in method.event_metrics
            if metric.events == amount.name and metric.aggregation in COUNTS_REPEATS
        }
        yield from (
            replace(own, metric=metric.name) for metric in method.metrics if parts & set(metric.parts)
        )


def _repeats(layout: BipartiteLayout) -> list[Amount]:
    return [amount for amount in layout.amounts if amount.kind == "repeats"]


def _terms(block: BipartiteBlock) -> list[UnitTerms]:
    """`[rand_unit, (ties, each amount)]`"""
    rand_units = len(block.rand_units.key)
    inside = block.dyads.rand_unit >= 0
    amounts = (np.bincount(block.dyads.rand_unit[inside], it[inside], rand_units) for it in block.amounts.T)
    ties = np.bincount(block.ties.rand_unit, minlength=rand_units)
    return terms_of(block, [np.column_stack([ties, *amounts])], [])


def _balances(layout: BipartiteLayout, whole: Gathered) -> Balances:
    totals = RandUnitTotals.of(whole)
    ties, *columns = totals.sums[0].T
    amounts = dict(zip(layout.amounts, columns, strict=True))
    units = totals.enrolled.units
    earlier = [column for amount, column in amounts.items() if amount.kind == "earlier"]
    on_the_log_scale = np.column_stack([np.ones(len(ties)), *map(np.log1p, (units, *earlier, ties))])
    return Balances(
        ties=Balance.of(totals, on_the_log_scale, layout),
        ties_by_arm=totals.enrolled.rand_units.weights(layout).T @ np.column_stack([units, ties]),
        repeats=[
            Balance.of(totals, np.column_stack([amounts[Amount("events", it.name)], amounts[it]]), layout)
            for it in _repeats(layout)
        ],
        history=[
            Balance.of(
                totals, np.column_stack([units, np.nan_to_num(amounts[it], posinf=0, neginf=0)]), layout
            )
            for it in _from_before(layout)
        ],
    )


def _ties_by_arm(found: Balances, layout: BipartiteLayout, nouns: Nouns) -> Check:
    """Fails if the units' numbers of ties depend on their arm.

    The estimate takes the graph as fixed, so ties that the treatment made would pass for its effect.
    """
    p = found.ties.p_value()
    means = ratio(found.ties_by_arm[:, 1], found.ties_by_arm[:, 0], 0.0)
    each = ", ".join(f"{mean:,.1f} in {arm!r}" for arm, mean in zip(layout.members.arms, means, strict=True))
    detail = f"On average, {nouns.units} have this many {nouns.members} in the graph: {each} ({p_text(p)})."
    advice = (
        "That depends on the arm, so the graph seems to hold ties that the treatment made or ended. Give the "
        "graph as it was before `start`, or set `edges.time`."
    )
    return check("audience_by_arm", not p < policy().alarm_level, p, detail, advice, severity="invalidates")


def _repeated_events(table: str, balance: Balance, layout: BipartiteLayout, nouns: Nouns) -> Check:
    """Fails if the share of events that repeat another depends on the arm of their unit."""
    shares = ratio(balance.by_arm[:, 1], balance.by_arm[:, 0], 0.0)
    p = balance.p_value() if np.ptp(shares) > LEAST_REPEATS else 1.0
    each = ", ".join(
        f"{share:.1%} in {arm!r}" for arm, share in zip(layout.members.arms, shares, strict=True)
    )
    detail = (
        f"By the arm of their {nouns.units}, the events in {table!r} that repeat another are {each} "
        f"({p_text(p)})."
    )
    advice = (
        "The treatment seems to change how events are logged. "
        f"Name the column that identifies an event as `events.{table}.event_id`, and repeats are removed."
    )
    passed = not p < policy().alarm_level
    return check("repeated_events", passed, p, detail, advice, severity="invalidates", bears_on=("values",))
