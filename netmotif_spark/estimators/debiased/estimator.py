"""`debiased`: the effect of a full launch from the design alone, with no K."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from netmotif_spark.blocks.arrays import ratio, row_products
from netmotif_spark.blocks.friends import Support
from netmotif_spark.blocks.layout import CONTROL, TREATED
from netmotif_spark.blocks.records import Added, Record
from netmotif_spark.common.result_names import Estimand, Status
from netmotif_spark.estimators.core.arms import ArmColumn
from netmotif_spark.estimators.core.interface import Estimator, Sources, labelled_effect
from netmotif_spark.estimators.core.support import WEIGHING_FRIENDS
from netmotif_spark.estimators.core.targets import FriendsView, Target
from netmotif_spark.estimators.debiased.outside import Bands, OutsideFriends
from netmotif_spark.estimators.debiased.precision import Allocation, precision, too_few_pairs
from netmotif_spark.estimators.debiased.residuals import ResidualPass
from netmotif_spark.estimators.debiased.response_tests import ResponseTests
from netmotif_spark.estimators.debiased.variance import (
    CONTROL_AS_RUN,
    CONTROL_STEP,
    OUTSIDE_STEP,
    PARTS,
    TREATED_AS_RUN,
    TREATED_STEP,
)
from netmotif_spark.estimators.debiased.working_model import Moments, WorkingModel, moments_of
from netmotif_spark.inference.intervals import TAU, Comparison
from netmotif_spark.inference.variance import quotients
from netmotif_spark.metrics.coverage import Cover
from netmotif_spark.results.evidence import LargestHub
from netmotif_spark.results.findings import first_problem
from netmotif_spark.results.records import (
    Estimate,
    Finding,
    Numbers,
)

MOST_VIOLATIONS = 0.05
MOST_DEPENDENCE = 0.05
LEAST_PAIRED = 5
NEGLIGIBLE_SHARE = 0.01
# Their terms are heavy-tailed, so a few of them say little about their own spread.
PAIRS_PER_DEGREE_OF_FREEDOM = 4
DENOMINATOR_NOISE = 0.25

# Each mean is a sum of parts.
MEANS = {
    "control as run": [CONTROL_AS_RUN],
    "treated as run": [TREATED_AS_RUN],
    "no one": [CONTROL_AS_RUN, CONTROL_STEP],
    "enrolled": [TREATED_AS_RUN, TREATED_STEP],
    "everyone": [TREATED_AS_RUN, TREATED_STEP, OUTSIDE_STEP],
}
PARTS_OF = np.array([np.isin(range(PARTS), parts) for parts in MEANS.values()], float)
ONLY = dict(zip(MEANS, np.eye(len(MEANS)), strict=True))


@dataclass(frozen=True)
class DebiasedSums(Record):
    moments: list[Moments]  # Per metric
    bands: Bands
    support: Support
    out_edges: Added  # []
    outside: Added  # []
    reachable: Added  # []
    free_rand_units: Added  # []


class Debiased(Estimator):
    """The total effect of a launch, if each user's response adds up over their friends.

    It is SNIPE (Cortez-Rodriguez, Eichhorn and Yu, 2023), as a cross-fitted AIPW estimator (Robins, Rotnitzky
    and Zhao, 1994). With m for the working model, p for a propensity and c for friends' randomization units,

        mu_s = mean over users of  m(everyone in s) + [own arm is s] / p x (1 + sum_c w_c) x (y - m(as run))

    where w_c = [c is in s] / p_c - 1. The weights make it unbiased whatever m gets wrong.
    """

    support = WEIGHING_FRIENDS

    @staticmethod
    def sums(view: FriendsView) -> DebiasedSums:
        friends = view.block.friends
        counted = (friends.draw.inside, friends.draw.outside, friends.draw.reachable, friends.free_rand_units)
        totals = (np.array(it.sum(dtype=float)) for it in counted)
        return DebiasedSums(moments_of(view), Bands.of(friends), friends.support, *totals)

    def fit(self, sums: DebiasedSums) -> None:
        self.totals = replace(sums, moments=[])  # The rest travels to the executors.
        self.models = [
            WorkingModel.fit(*pair) for pair in zip(sums.moments, self.setting.outcomes, strict=True)
        ]
        contrast = self.setting.contrast
        self.design_status = first_problem(
            self.support.for_traits(contrast.traits),
            _design_status(sums.support, contrast.layout.units),
        )

    def visit(self, sources: Sources) -> None:
        outside = OutsideFriends(self.totals.bands, self.setting.contrast.design.outside_per_friend)
        around = ResidualPass(self.setting, self.models, outside)
        with sources.stage("walks"):
            found = around.run(sources.with_friends, float(self.totals.out_edges))
        assert found.block and found.terms and found.rand_units and found.reach
        assert found.most_touched is not None
        self.hub = LargestHub(share=float(found.most_touched / self.setting.contrast.layout.units))
        self.found = found.block
        self.terms = found.terms
        self.tests = []
        for metric in range(len(self.models)):
            known_share = float(found.block.targets[metric].units / self.setting.contrast.layout.units)
            self.tests.append(
                ResponseTests.of(found.block.tests, found.rand_units, found.reach, metric, known_share)
            )

    @property
    def outside_share(self) -> float:
        return float(ratio(self.totals.outside, self.totals.outside + self.totals.out_edges, 0.0))

    @property
    def _enrolled_share(self) -> float:
        """Of the friends that a launch would treat."""
        if self.method.launch == "enrolled":
            return 1.0
        return 1 - float(ratio(self.totals.reachable, self.totals.reachable + self.totals.out_edges, 0.0))

    def owns(self, target: Target) -> bool:
        """A sum over a ramp's phases is that of `WithinPhases`."""
        return self.setting.cover(target) is not Cover.EVERY_PHASE

    def estimates(self, target: Target) -> Iterator[Estimate]:
        users = self.found.targets[target.number].on_side
        comparison, status = self._compare(target)
        effect = self._effect(comparison)
        return labelled_effect(self.setting, target, "debiased", effect, "sources", users, status)

    def details(self, target: Target) -> Iterator[Finding]:
        if first_problem(target.outcome.status, self.design_status) != "ok":
            return
        curves = self.found.curves
        comparison, status = self._compare(target)
        effect = self._effect(comparison)
        lowest_share, highest_share = curves.span
        yield replace(
            self.tests[target.metric].evidence(),
            spread=target.outcome.std_dev,
            spillover=effect["spillover"].estimate or 0.0,
            mean_share=curves.mean_share(slice(None), target.metric),
            lowest_share=lowest_share,
            highest_share=highest_share,
            enrolled=self._enrolled_share,
            is_of_one_phase=not self.owns(target),
        )
        yield self.hub
        if not self.owns(target):
            return
        if status == "too_few_pairs":
            paired = int(self.found.targets[target.number].paired.min())
            yield too_few_pairs(paired, self.setting.contrast.layout.units)
        if first_problem(status, effect["tau"].status) != "ok":
            return
        naive = float(TAU @ self.arms.mean(ArmColumn("weighted", target.number)))
        control_mean = effect["mu0"].interval.estimate
        yield precision(effect["tau"].interval, naive, control_mean, self._allocation(target))
        for side, as_run, launched in (
            (CONTROL, "control as run", effect["mu0"]),
            (TREATED, "treated as run", effect["mu1"]),
        ):
            yield from curves.points(side, target.metric, comparison.linear(ONLY[as_run]), launched)

    def _effect(self, comparison: Comparison) -> dict[Estimand, Numbers]:
        control = ONLY["no one"]
        treated = ONLY[self.method.launch]
        direct = ONLY["treated as run"] - ONLY["control as run"]
        parts: dict[Estimand, np.ndarray] = {"direct": direct, "spillover": treated - control - direct}
        if self.totals.outside or self.totals.reachable:
            parts["tau_everyone"] = ONLY["everyone"] - control
            parts["tau_enrolled"] = ONLY["enrolled"] - control
        return comparison.effect(control, treated) | {
            name: comparison.linear(it) for name, it in parts.items()
        }

    def _compare(self, target: Target) -> tuple[Comparison, Status]:
        """The five means with their covariance, and their status."""
        sums = self.found.targets[target.number]
        outputs = sums.parts.shape[1]
        units = max(int(sums.units), 1)
        both = np.tile(target.outcome.typical, (len(MEANS), 1))
        both[:, :outputs] += PARTS_OF @ sums.parts / units
        both[:, 0] += target.shift
        means, gradient = quotients(both)

        rand_units = self.arms.rand_units(ArmColumn("naive", target.number))
        paired = sums.paired.min() if sums.reliant > NEGLIGIBLE_SHARE * units else np.inf
        of_parts = self.terms[target.number].covariance(self._degrees_of_freedom(rand_units, paired))
        place = [own.number for own in self.setting.targets_of(target.metric)].index(target.number)
        of_parts = of_parts.at_least(sums.expected).plus(
            self.found.model_errors[target.metric].of_parts(place)
        )
        is_noisy = outputs == 2 and any(
            of_parts.variance(np.kron(ONLY[name] @ PARTS_OF, [0, 1 / units]))
            > (DENOMINATOR_NOISE * target.outcome.typical[1]) ** 2
            for name in ("no one", self.method.launch)
        )
        problems: dict[Status, bool] = {
            "too_few_units": rand_units.min() < LEAST_PAIRED,
            "too_few_pairs": paired < LEAST_PAIRED,
            "noisy_denominator": is_noisy,
        }
        status = first_problem(target.outcome.status, self.design_status, *filter(problems.get, problems))
        errors = of_parts.through(row_products(PARTS_OF, gradient[:, :outputs]) / units)
        # Its features are in single precision, so its rounding is coarser than that of the other estimators.
        magnitude = max(target.outcome.magnitude, 1e7 * target.outcome.std_dev)
        return Comparison(means, errors, self.method.confidence, magnitude), status

    def _degrees_of_freedom(self, rand_units: np.ndarray, paired: float) -> float:
        """Those of the smaller arm. A few large clusters count for no more than so many equal ones."""
        fewest = rand_units.min()
        effective = self.setting.effective_clusters * max(fewest, 1) / max(rand_units.sum(), 1)
        return max(min(fewest - 1, effective - 1, paired / PAIRS_PER_DEGREE_OF_FREEDOM), 1)

    def _allocation(self, target: Target) -> Allocation:
        sums = self.found.targets[target.number]
        units = self.setting.contrast.layout.units
        return Allocation(
            units, sums.on_side / sums.units, float(self.totals.free_rand_units / units), self._enrolled_share
        )


def _design_status(support: Support, units: int) -> Status:
    if support.positivity_violations > MOST_VIOLATIONS * units:
        return "constrained_design"
    if len(support.apart):
        centred_weight = (support.together - support.apart) / support.apart.mean()
        if abs(centred_weight.mean()) > MOST_DEPENDENCE + 3 * centred_weight.std() / np.sqrt(
            len(centred_weight)
        ):
            return "dependent_design"
    return "ok"
