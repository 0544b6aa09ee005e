"""Scores simulated runs against the truth: each estimator, and the verdict that a reader would act on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import pandas as pd

from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.history import PastEffect
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Estimate, Finding, Verdict

SCORED_CHECKS = (
    *("spillover", "reach", "curvature", "pair_spillover", "third_parties", "friends_by_arm"),
    *("audience_by_arm", "new_ties"),
)
Truths = Mapping[tuple[str | None, str | None, str], float]  # By metric, variant and estimand
LEVELS = (90, 95, 99)
LABELS = ["metric", "variant", "estimand", "estimator", "k"]
SCORES = ("definite", "about", "trusted", "false", "false_trusted", "width_to_naive")


@dataclass(frozen=True, kw_only=True)
class Score:
    """How one estimator, verdict, check or rule did in one run."""

    metric: str | None
    variant: str | None
    estimator: str
    estimand: str
    selected: bool = True
    k_fraction: float | None = None
    estimate: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None
    positivity_ok: bool | None = None
    truth: float | None = None
    flagged: bool | None = None
    definite: bool | None = None
    about: bool | None = None
    trusted: bool | None = None
    false: bool | None = None
    false_trusted: bool | None = None
    width_to_naive: float | None = None
    past: PastEffect | None = None  # What the history would read of this run


def score_estimate(it: Estimate, truth: float, flagged: bool | None) -> Score:
    """Against its true value."""
    return Score(
        metric=it.metric,
        variant=it.variant,
        estimator=it.estimator,
        estimand=it.estimand,
        selected=it.selected,
        k_fraction=it.k_fraction,
        estimate=it.estimate,
        ci_lower=it.ci_lower,
        ci_upper=it.ci_upper,
        positivity_ok=it.positivity_ok,
        truth=truth,
        flagged=flagged,
    )


def with_third_parties(findings: Findings, truths: Truths) -> Iterator[Score]:
    """`pairs`, with all that it says third parties may add to it."""
    for added in findings.estimates:
        if added.selected and added.estimand == "third_parties":
            effect = findings.about(added.metric, added.variant).pick("pairs")
            assert effect is not None
            estimate, lower, upper = np.add(effect.interval, added.interval)
            widened = replace(
                effect, estimator="pairs and third parties", estimate=estimate, ci_lower=lower, ci_upper=upper
            )
            yield score_estimate(widened, truths[added.metric, added.variant, "tau"], None)


def is_false(verdict: Verdict, truth: float) -> bool:
    """Whether the truth lies outside the interval, on a side that the claim asserts."""
    return not asserted(verdict.claim, verdict.effect).holds(truth)


def score_verdict(verdict: Verdict, naive: Estimate | None, truth: float) -> Score:
    """Whether it was definite, trusted and true, and how wide."""
    effect = verdict.effect
    width_to_naive = None
    if verdict.claim == "about" and effect and naive and naive.std_error:
        width_to_naive = (effect.upper - effect.lower) / (naive.interval.upper - naive.interval.lower)
    return Score(
        metric=verdict.metric,
        variant=verdict.variant,
        estimator="verdict",
        estimand="tau",
        estimate=verdict.estimate,
        ci_lower=verdict.ci_lower,
        ci_upper=verdict.ci_upper,
        truth=truth,
        definite=verdict.claim != "none",
        about=verdict.claim == "about",
        trusted=verdict.trust == "yes",
        false=is_false(verdict, truth),
        false_trusted=is_false(verdict, truth) and verdict.trust == "yes",
        width_to_naive=width_to_naive,
    )


def alarms(findings: Findings) -> Iterator[Score]:
    """Whether each test fired, and whether a tree split beyond the ego's arm."""

    def alarm(about: Finding, estimator: str, estimand: str, flagged: bool) -> Score:
        return Score(
            metric=about.metric,
            variant=about.variant,
            estimator=estimator,
            estimand=estimand,
            flagged=flagged,
        )

    for test in findings.interference_tests:
        if test.p_value is not None:
            yield alarm(test, "interference_test", test.arm, test.p_value < 0.05)
    for check in findings.checks:
        if check.check in SCORED_CHECKS:
            yield alarm(check, "check", check.check, not check.passed)
    for root in findings.exposure_tree:
        if root.node == 1:
            nodes = findings.about(root.metric, root.variant).exposure_tree
            yield alarm(root, "tree", "splits", any(node.depth > 1 for node in nodes))


def tabulate(scores: list[Score], confidence: float) -> pd.DataFrame:
    """A row per estimator and K, and one, with K `chosen`, for what each run would have reported."""
    frame = pd.DataFrame(map(vars, scores))
    numeric = ["k_fraction", "estimate", "ci_lower", "ci_upper", "truth", "positivity_ok", "flagged", *SCORES]
    frame[numeric] = frame[numeric].astype(float)
    frame["error"] = frame["estimate"] - frame["truth"]
    frame["width"] = frame["ci_upper"] - frame["ci_lower"]
    margin = np.where(
        frame["error"] > 0, frame["estimate"] - frame["ci_lower"], frame["ci_upper"] - frame["estimate"]
    )
    for level in LEVELS:
        widened = (
            margin * NormalDist().inv_cdf(0.5 + level / 200) / NormalDist().inv_cdf(0.5 + confidence / 2)
        )
        frame[f"cover_{level}"] = np.where(np.isnan(margin), np.nan, frame["error"].abs() <= widened)
    by_k = frame.dropna(subset=["k_fraction", "estimate"]).assign(
        k=lambda rows: rows["k_fraction"].map("{:g}".format)
    )
    groups = pd.concat([by_k, frame[frame["selected"]].assign(k="chosen")]).groupby(LABELS)
    return groups.agg(
        runs=("selected", "size"),
        truth=("truth", "mean"),
        mean=("estimate", "mean"),
        bias=("error", "mean"),
        sd=("error", "std"),
        rmse=("error", lambda errors: np.sqrt((errors**2).mean())),
        **{f"cover_{level}": (f"cover_{level}", "mean") for level in LEVELS},
        width=("width", "mean"),
        positivity=("positivity_ok", "mean"),
        flagged=("flagged", "mean"),
        **{score: (score, "mean") for score in SCORES},
    ).reset_index()
