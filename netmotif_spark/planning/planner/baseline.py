"""A plan from flags: each design is drawn once, and a baseline metric is analysed under it as an A/A test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.extrapolation import why_unseen
from netmotif_spark.engine.job import Job
from netmotif_spark.inference.intervals import margin_of
from netmotif_spark.planning.before_launch import (
    Unlaunched,
    cluster_those_with_friends,
)
from netmotif_spark.planning.clustering import Clustering
from netmotif_spark.planning.planner.outlook import POWER
from netmotif_spark.planning.planner.stage import Rehearsable, Staged
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import Findings, MetricFindings
from netmotif_spark.results.wording import number
from netmotif_spark.run.analysis import analyze_blocks
from netmotif_spark.spec.metrics import Assumption, Metric

LEVEL = 0.05


@dataclass(frozen=True)
class Designs:
    """Every combination is tried. A number of clusters of None stands for a coin per user."""

    shares: dict[int | None, list[float]]  # Treated, by number of clusters
    enrolments: Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """What one design could show: a row of the command's table."""

    design: str
    p: float
    enrolled: float
    clusters: int | None
    edges_cut: float | None
    detectable_verdict: float | None = None
    k_fraction: float | None = None
    positivity_ok: bool | None = False
    unreachable_share: float | None = None
    exposure_treated: float | None = None
    exposure_control: float | None = None
    detectable_naive: float | None = None
    detectable_debiased: float | None = None
    detectable_hajek: float | None = None
    detectable_adjusted: float | None = None
    recommended: bool = False


def compare_on_a_baseline(job: Job, unlaunched: Unlaunched, candidates: Designs) -> list[Outlook]:
    """One per design, for the spec's one metric. That whose verdict can detect the least is `recommended`."""
    (metric,) = unlaunched.spec.metrics
    users = Rehearsable.read(job, unlaunched, with_the_papers=True)
    compared = []
    for count, shares in candidates.shares.items():
        made = (
            None
            if count is None
            else cluster_those_with_friends(job, users.graph, Clustering(count, users.method.seed))
        )
        labels = made.labels if made else None
        for enrolled in candidates.enrolments:
            taking_part = users.enrolling(enrolled, labels)
            for p in shares:
                found = _analyzed(taking_part.under(labels, p)).about(metric.name, "1")
                blank = Outlook(
                    design="cluster" if made else "bernoulli",
                    p=p,
                    enrolled=enrolled,
                    clusters=count,
                    edges_cut=made.edges_cut if made else None,
                )
                compared.append(_filled(blank, found, metric.spillover))
    usable = (it for it in compared if it.detectable_verdict)
    best = min(usable, key=lambda it: it.detectable_verdict or 0, default=None)
    return [replace(it, recommended=it is best) for it in compared]


def _analyzed(staged: Staged) -> Findings:
    contrast = staged.contrast
    with staged.job.progress.stage("estimates"), staged.blocks.in_even_tasks():
        return analyze_blocks(staged.blocks, contrast.method, contrast.layout, contrast.design)


def recommendation(compared: list[Outlook], metric: Metric) -> str:
    """The design to take, in a sentence."""
    best = next((it for it in compared if it.recommended), None)
    if best is None and any(it.detectable_debiased for it in compared):
        return (
            "None of these designs would come near enough to a launch to estimate it with nothing stated. "
            "Try clusters or a ramp, or `--spillover additive` if you know that friends' effects add up."
        )
    if best is None:
        return "None of these designs would give an estimate. Try more users, or more even arms."
    stated = "" if metric.spillover == "any" else f", with `spillover: {metric.spillover}`"
    unit = f"{best.clusters:,} clusters" if best.clusters else "single users"
    enrolled = "all of them" if best.enrolled == 1 else f"{best.enrolled * 100:g}% of them"
    return (
        f"Randomize {unit}, enrol {enrolled} and treat {best.p * 100:g}% of those: "
        f"the verdict can then detect a change of {number(best.detectable_verdict, 2)} in {metric.name} "
        f"({POWER:.0%} power at the {LEVEL:.0%} level{stated})."
    )


def _filled(outlook: Outlook, found: MetricFindings, spillover: Assumption) -> Outlook:
    tried = [
        row
        for row in found.estimates
        if (row.estimator, row.estimand) == ("hajek", "tau") and row.std_error is not None
    ]
    chosen = found.pick("hajek")
    nearest = chosen or min(tried, key=lambda it: it.unreachable_share or 0, default=None)
    treated = found.pick("hajek", "mu1")
    control = found.pick("hajek", "mu0")

    def detectable(estimator: EstimatorName, level: float = LEVEL) -> float | None:
        effect = found.pick(estimator)
        if effect is None or effect.std_error is None:
            return None
        return (
            margin_of(effect.std_error, 1 - level, effect.freedom)
            + NormalDist().inv_cdf(POWER) * effect.std_error
        )

    by_statement = {
        "any": None if why_unseen(found) else detectable("debiased"),
        "additive": detectable("debiased"),
        "not_harmful": detectable(found.direct_estimator, LEVEL * (1 - policy().launch_share)),  # For a gain
        "none": detectable(found.direct_estimator),
    }
    return replace(
        outlook,
        detectable_verdict=by_statement[spillover],
        k_fraction=chosen.k_fraction if chosen else None,
        positivity_ok=nearest.positivity_ok if nearest else False,
        unreachable_share=nearest.unreachable_share if nearest else None,
        exposure_treated=treated.exposure if treated else None,
        exposure_control=control.exposure if control else None,
        detectable_debiased=by_statement["additive"],
        detectable_naive=detectable("naive"),
        detectable_hajek=detectable("hajek"),
        detectable_adjusted=detectable("adjusted"),
    )
