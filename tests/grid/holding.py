"""Holds every stored row to the quantity that it claims to estimate."""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.grid.columns import parts_of
from tests.grid.designs import LABELS
from tests.grid.truth import Scenario, Truth
from tests.grid.world import COMMUNITY, USERS

ERRORS = 4.5  # The grid has some 100,000 rows.
SLACK = 0.01  # Of the metric's level, for what is only right to first order
BOUND_ESTIMATORS = ("hajek", "ht", "tree", "fractional_q", "fractional_q_ht")
SIDES = {"control": "mu0", "treated": "mu1"}


class Range(NamedTuple):
    """What a row may be. Most are one point."""

    low: float
    high: float

    @classmethod
    def of(cls, values):
        values = list(values)
        return cls(min(values), max(values))


def _estimands(control, treated):
    lift = treated / control - 1 if control else np.nan
    return {"mu0": control, "mu1": treated, "tau": treated - control, "lift": lift}


class Holder:
    def __init__(self, design, tables):
        named = tables["phases"].query("is_named").phase
        self.design = design
        self.tables = tables
        self.named = int(named.iloc[0]) - 1 if len(named) else None
        self.truth = Truth(design, self.named)

    def faults(self):
        found = []
        for arm, variant in enumerate(self.design.variants, 1):
            if not self.design.propensities[:, arm].all():
                self.truth = Truth(self.design, self.named, arm)
            found += [*self._estimates(variant), *self._phases(variant), *self._verdicts(variant)]
        return [*found, *self._saturations()]

    def _means(self, mean, row, others, **keys):
        arm = list(LABELS).index(row.variant)
        segment = getattr(row, "segment_value", None)
        return [mean(row.metric, segment, Scenario(it, others), **keys) for it in (0, arm)]

    def _launch(self, mean, row, others="everyone", **keys):
        """By estimand, for an estimator that splits a launch into its parts."""
        whole = _estimands(*self._means(mean, row, others, **keys))
        direct = np.diff(self._means(mean, row, "as run", **keys)).item()
        return whole | {
            "direct": direct,
            "spillover": whole["tau"] - direct,
            "third_parties": 0.0,
            "rho": 0.0,
            "tau_everyone": whole["tau"],
            "tau_enrolled": np.diff(self._means(mean, row, "enrolled", **keys)).item(),
        }

    def _arms_as_they_fell(self, row, mean):
        """The arms hold different users if propensities differ. A ramp compares within its phases."""
        arm = list(LABELS).index(row.variant)
        return _estimands(*(mean(row.metric, row.segment_value, Scenario(it), it) for it in (0, arm)))

    def _allowed(self, row):
        truth = self.truth
        is_by_phase = row.variance_method == "phases"
        if row.estimator == "naive" or (row.estimator == "cluster_adjusted" and is_by_phase):
            return Range.of([self._arms_as_they_fell(row, truth.launch)[row.estimand]])
        if row.estimator in ("ipw", "cluster_adjusted"):
            return Range.of([_estimands(*self._means(truth.launch, row, "as run"))[row.estimand]])
        if row.estimator == "adjusted":
            return self._adjusted(row)
        if row.estimator in BOUND_ESTIMATORS:
            return self._short_of_a_launch(row)
        assert row.estimator in ("debiased", "pairs", "feedback"), f"The grid must learn of {row.estimator}."
        return Range.of([self._launch(truth.launch, row)[row.estimand]])

    def _adjusted(self, row):
        found = self._launch(self.truth.for_the_paper, row, "enrolled")
        if row.estimand == "missed":
            found["missed"] = found["tau"] - self._arms_as_they_fell(row, self.truth.for_the_paper)["tau"]
        if row.estimand == "missed_share":
            found["missed_share"] = (
                1 - self._arms_as_they_fell(row, self.truth.for_the_paper)["tau"] / found["tau"]
            )
        if self.design.is_clustered and row.estimand in ("direct", "spillover"):
            # Its direct effect is of a user's own arm alone, so the rest of their cluster is spillover.
            own_alone = np.diff(self._means(self.truth.for_the_paper, row, "at random")).item()
            found |= {"direct": own_alone, "spillover": found["tau"] - own_alone}
        return Range.of([found[row.estimand]])

    def _short_of_a_launch(self, row):
        """Their users have the arm, and some of their friends do. The rest have the other arm."""
        launches = self._means(self.truth.for_the_paper, row, "enrolled")
        as_run = self._means(self.truth.for_the_paper, row, "as run")
        if row.estimand in ("mu0", "mu1", "tau", "lift"):
            sides = zip(launches, as_run, strict=True)
            return Range.of(_estimands(*means)[row.estimand] for means in product(*sides))
        # A condition of fractional q, such as `treated_low`, or the difference of two
        gap = abs(launches[0] - as_run[0]) + abs(launches[1] - as_run[1])
        conditions = row.estimand.split("-")
        means = [as_run[list(SIDES).index(it.strip().split("_")[0])] for it in conditions]
        centre = means[0] - sum(means[1:])
        return Range(centre - gap * len(means), centre + gap * len(means))

    def _level(self, row):
        return max(map(abs, self._means(self.truth.launch, row, "everyone")))

    def _estimates(self, variant):
        for row in self.tables["estimates"].query("status == 'ok' and variant == @variant").itertuples():
            slack = SLACK * (1 if row.estimand in ("lift", "missed_share") else self._level(row))
            label = (row.estimator, row.estimand, row.segment_value)
            error = row.std_error
            if row.estimand == "missed_share" and 0 < row.estimate < 1:
                error /= 1 - row.estimate  # Its delta-method error shrinks as its denominator errs upwards.
            yield from _fault(row, label, self._allowed(row), row.estimate, ERRORS * error + slack)

    def _phases(self, variant):
        for row in self.tables["phases"].query("status == 'ok' and variant == @variant").itertuples():
            found = self._launch(self.truth.in_phase, row, phase=row.phase - 1)
            found["slope"] = found["tau"]
            found["mean"] = self.truth.in_phase(row.metric, None, Scenario(None), row.phase - 1)
            slack = SLACK * max(abs(found["mu0"]), abs(found["mu1"]))
            if (
                row.estimand == "mean"
            ):  # It is at the design's shares, and the truth is at those that were drawn.
                drawn = USERS / (COMMUNITY if self.design.is_clustered else 1)
                slack += ERRORS * abs(found["tau"]) * 0.5 / np.sqrt(drawn)
            elif len(parts_of(row.metric)) == 2:  # A ratio's slope is its whole effect only to first order.
                slack += 0.15 * abs(found[row.estimand])
            allowed = Range.of([found[row.estimand]])
            label = (f"phase {row.phase}", row.estimand, None)
            yield from _fault(row, label, allowed, row.estimate, ERRORS * row.std_error + slack)

    def _saturations(self):
        for row in self.tables["saturations"].query("status == 'ok'").itertuples():
            at_saturation = partial(self.truth.at_saturation, row.metric)
            side = int(row.arm != "control")
            truth = at_saturation(side, row.saturation)
            if row.estimand == "direct":
                truth -= at_saturation(0, row.saturation)
            if row.estimand == "spillover":
                truth -= at_saturation(side, min(self.design.declared["saturations"]))
            tolerance = ERRORS * row.std_error + SLACK * self._level(row)
            label = (
                f"saturation {row.saturation}",
                row.estimand,
                row.arm if row.estimand != "direct" else None,
            )
            yield from _fault(row, label, Range.of([truth]), row.estimate, tolerance)

    def _verdicts(self, variant):
        """A verdict's interval holds at about two standard errors, so it gets the rest of `ERRORS`."""
        estimates = self.tables["estimates"].query("selected and segment.isna()")
        errors = estimates.set_index(["metric", "variant", "estimator", "estimand"]).std_error
        for row in self.tables["verdicts"].query("claim != 'none' and variant == @variant").itertuples():
            truths = _estimands(*self._means(self.truth.launch, row, "everyone"))
            for estimand, estimate, lower, upper, level in (
                ("tau", row.estimate, row.ci_lower, row.ci_upper, self._level(row)),
                ("lift", row.lift, row.lift_lower, row.lift_upper, 1),
            ):
                if pd.isna(estimate) or np.isnan(truths[estimand]):
                    continue
                lower = -np.inf if row.claim == "at_most" else lower
                upper = np.inf if row.claim == "at_least" else upper
                error = errors.get((row.metric, row.variant, row.estimator, estimand), 0.0)
                tolerance = (ERRORS - 2) * error + SLACK * level
                if not lower - tolerance <= truths[estimand] <= upper + tolerance:
                    yield (
                        f"{row.metric} ({row.variant}), verdict on {estimand}: [{lower:.4g}, {upper:.4g}] "
                        f"misses {truths[estimand]:.4g}"
                    )


def _fault(row, label, allowed, estimate, tolerance):
    if not np.isnan(allowed.low) and not allowed.low - tolerance <= estimate <= allowed.high + tolerance:
        truth = " to ".join(dict.fromkeys(f"{it:.4g}" for it in allowed))
        what = " ".join(filter(None, label))
        yield f"{row.metric} ({row.variant}), {what}: {estimate:.4g} ± {row.std_error:.2g}, for {truth}"
