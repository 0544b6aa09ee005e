"""Compares designs before launch, by analysing a baseline metric under each as an A/A test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from statistics import NormalDist
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.extrapolation import why_unseen
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.keys import uniform_by_hash
from netmotif_spark.inference.intervals import margin_of
from netmotif_spark.inputs.edge_list import open_edges
from netmotif_spark.inputs.edges import Induced, induce, restrict
from netmotif_spark.inputs.files.opening import blaming
from netmotif_spark.planning.assignment import bernoulli_arm
from netmotif_spark.planning.before_launch import ARM, ID, listed_users
from netmotif_spark.planning.clustering import Clustering, make_clusters
from netmotif_spark.policy import policy
from netmotif_spark.results.findings import MetricFindings
from netmotif_spark.results.wording import number
from netmotif_spark.run.pipeline import compute
from netmotif_spark.spec.data import Edges, Source
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.metrics import Assumption

POWER = 0.8
LEVEL = 0.05
BASELINE_COLUMNS = (ID, "(group)", ARM)


@dataclass(frozen=True)
class Baseline:
    """Data from before the launch."""

    edges: Edges
    units: Source
    id_column: str | None
    metric: str
    covariates: Sequence[str]
    spillover: Assumption = "any"

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.metric, *self.covariates]))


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


def plan(job: Job, baseline: Baseline, candidates: Designs, seed: int) -> list[Outlook]:
    """One per design. The one whose verdict can detect the smallest effect is `recommended`."""
    with job.progress.stage("inputs"), blaming(baseline.edges, baseline.units):
        users = listed_users(job, baseline.units, baseline.id_column, baseline.columns)
        ids = users.select("id", "key").dropna().distinct()
        count = ids.count()
        edge_table = open_edges(job.root.spark, baseline.edges)
        induced = induce(edge_table, ids, count, job.scratch, job.ledger)
    notes = list(job.ledger.notes)
    compared = []
    for clusters, shares in candidates.shares.items():
        grouped = users.withColumn("group", F.col("key"))
        cut = None
        if clusters is not None:
            edges = induced.simple().select("a", "b")
            labels, _, cut, _ = make_clusters(ids, count, edges, Clustering(clusters, seed), job.scratch)
            grouped = users.join(labels.toDF("key", "group"), "key", "left")
        for enrolled in candidates.enrolments:
            taken = grouped.where(uniform_by_hash(F.lit("enrolment"), F.lit(seed), "group") < enrolled)
            graph = (
                induced
                if enrolled == 1
                else restrict(induced, taken.select("key").distinct(), count, job.scratch)
            )
            for p in shares:
                design: dict[str, Any] = (
                    {"kind": "cluster", "cluster": "(group)"} if clusters else {"kind": "bernoulli"}
                )
                job.ledger.notes[:] = notes
                found = _analyze(job, baseline, taken, graph, design | {"p": p}, seed)
                blank = Outlook(
                    design=design["kind"], p=p, enrolled=enrolled, clusters=clusters, edges_cut=cut
                )
                compared.append(_filled(blank, found, baseline.spillover))
    job.ledger.notes[:] = [it for it in job.ledger.notes if ID not in it]
    usable = (it for it in compared if it.detectable_verdict)
    best = min(usable, key=lambda it: it.detectable_verdict or 0, default=None)
    return [replace(it, recommended=it is best) for it in compared]


def recommendation(compared: list[Outlook], baseline: Baseline) -> str:
    """The design to take, in a sentence."""
    best = next((it for it in compared if it.recommended), None)
    if best is None and any(it.detectable_debiased for it in compared):
        return (
            "None of these designs would come near enough to a launch to estimate it with nothing stated. "
            "Try clusters or a ramp, or `--spillover additive` if you know that friends' effects add up."
        )
    if best is None:
        return "None of these designs would give an estimate. Try more users, or more even arms."
    stated = "" if baseline.spillover == "any" else f", with `spillover: {baseline.spillover}`"
    unit = f"{best.clusters:,} clusters" if best.clusters else "single users"
    enrolled = "all of them" if best.enrolled == 1 else f"{best.enrolled * 100:g}% of them"
    return (
        f"Randomize {unit}, enrol {enrolled} and treat {best.p * 100:g}% of those: "
        f"the verdict can then detect a change of {number(best.detectable_verdict, 2)} in {baseline.metric} "
        f"({POWER:.0%} power at the {LEVEL:.0%} level{stated})."
    )


def _analyze(
    job: Job, baseline: Baseline, users: DataFrame, graph: Induced, design: dict[str, Any], seed: int
) -> MetricFindings:
    units = {
        "path": baseline.units.label,
        "id": ID,
        "treatment": ARM,
        "decimal": baseline.units.decimal,
    }
    spec = Spec.model_validate(
        {
            "experiment": "plan",
            "edges": baseline.edges,
            "units": units,
            "design": design,
            "metrics": [baseline.metric],
            "covariates": baseline.columns[1:],
            "distance": "identical",  # With no effect to learn from, a learned distance would be noise.
            "tree": False,
            "seed": seed,
            "output": job.root.folder,
        }
    )
    values = (f"v{at}" for at in range(len(baseline.columns)))
    drawn = users.select("id", "group", bernoulli_arm("group", design["p"], seed), *values)
    analysis = compute(
        job, spec, date.min, units=drawn.toDF(*BASELINE_COLUMNS, *baseline.columns), induced=graph
    )
    assert analysis.checkpoints is not None
    analysis.checkpoints.discard_unless_shared()
    return analysis.findings.about(baseline.metric, "1")


def _filled(outlook: Outlook, found: MetricFindings, spillover: Assumption) -> Outlook:
    tried = [
        it
        for it in found.estimates
        if (it.estimator, it.estimand) == ("hajek", "tau") and it.std_error is not None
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
