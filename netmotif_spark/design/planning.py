"""Compares designs before launch, by analysing a baseline metric under each as an A/A test."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from statistics import NormalDist

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.design.clustering import coin_flip, make_clusters
from netmotif_spark.inference.findings import Findings, Row
from netmotif_spark.inference.wording import number
from netmotif_spark.inputs.accents import composed
from netmotif_spark.inputs.edge_list import open_edges
from netmotif_spark.inputs.edges import Induced, induce, restrict
from netmotif_spark.inputs.names import id_column
from netmotif_spark.inputs.sources import blaming, open_table
from netmotif_spark.inputs.table import report_faults
from netmotif_spark.pipeline import compute
from netmotif_spark.runtime.job import Job
from netmotif_spark.runtime.keys import clean_salt, key_of, uniform_by_hash
from netmotif_spark.spec.data import Edges, Source
from netmotif_spark.spec.experiment import Spec

POWER, LEVEL = 0.8, 0.05
BASELINE_COLUMNS = ("(id)", "(group)", "(arm)")  # Names that no user's column will have


@dataclass(frozen=True)
class Baseline:
    """Data from before the launch."""

    edges: Edges
    units: Source
    id_column: str | None
    metric: str
    covariates: Sequence[str]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([self.metric, *self.covariates]))


@dataclass(frozen=True)
class Candidates:
    """Every combination is tried. A number of clusters of None stands for a coin per user."""

    shares: dict[int | None, list[float]]  # Treated, by number of clusters
    enrolments: Sequence[float]


def plan(job: Job, baseline: Baseline, candidates: Candidates, seed: int) -> list[Row]:
    """A row per design. The one whose verdict can detect the smallest effect is `recommended`."""
    with job.progress.stage("inputs"), blaming(baseline.edges, baseline.units):
        users = _read_users(job, baseline)
        ids = users.select("id", "key").dropna().distinct()
        edge_table, count = (
            open_edges(job.root.spark, baseline.edges),
            ids.count(),
        )
        induced = induce(edge_table, ids, count, job.scratch, job.ledger)
    notes, compared = list(job.ledger.notes), []
    for clusters, shares in candidates.shares.items():
        grouped, cut = users.withColumn("group", F.col("key")), None
        if clusters is not None:
            edges = induced.simple().select("a", "b")
            labels, cut, _ = make_clusters(ids, count, edges, clusters, seed, "auto", job.scratch)
            grouped = users.join(labels.toDF("key", "group"), "key", "left")
        for enrolled in candidates.enrolments:
            taken = grouped.where(uniform_by_hash(F.lit("enrolment"), F.lit(seed), "group") < enrolled)
            graph = (
                induced
                if enrolled == 1
                else restrict(induced, taken.select("key").distinct(), count, job.scratch)
            )
            for p in shares:
                design: Row = {"kind": "cluster", "cluster": "(group)"} if clusters else {"kind": "bernoulli"}
                job.ledger.notes[:] = notes
                findings = _analyze(job, baseline, taken, graph, design | {"p": p}, seed)
                labels_of = {
                    "design": design["kind"],
                    "p": p,
                    "enrolled": enrolled,
                    "clusters": clusters,
                    "edges_cut": cut,
                }
                compared.append(labels_of | _outlook(findings))
    best = min(
        (row for row in compared if row["detectable_verdict"]),
        key=lambda row: row["detectable_verdict"],
        default=None,
    )
    return [row | {"recommended": row is best} for row in compared]


def recommendation(compared: list[Row], metric: str) -> str:
    best = next((row for row in compared if row["recommended"]), None)
    if best is None:
        return "None of these designs would give an estimate. Try more users, or more even arms."
    unit = f"{best['clusters']:,} clusters" if best["clusters"] else "single users"
    enrolled = "all of them" if best["enrolled"] == 1 else f"{best['enrolled'] * 100:g}% of them"
    return (
        f"Randomize {unit}, enrol {enrolled} and treat {best['p'] * 100:g}% of those: "
        f"the verdict can then detect a change of {number(best['detectable_verdict'], 2)} in {metric} "
        f"({POWER:.0%} power at the {LEVEL:.0%} level)."
    )


def _read_users(job: Job, baseline: Baseline) -> DataFrame:
    """id, key, and v0, v1, ... for the baseline's columns."""
    table = open_table(
        job.root.spark, baseline.units, [*filter(None, [baseline.id_column]), *baseline.columns]
    )
    id_name = id_column(baseline.id_column, table.columns)
    values = (
        (table.text(name) if table.from_text else table.raw(name)).alias(f"v{at}")
        for at, name in enumerate(baseline.columns)
    )
    rows = job.scratch.cut(
        table.frame.select(table.identifier(id_name).alias("id"), *values, *table.faults(id_name))
    )
    report_faults(rows, table.label)
    rows = composed(rows.drop("fault", "faulty_line"), ["id"])
    return rows.withColumn("key", key_of(F.col("id"), clean_salt(rows, "id")))


def _analyze(
    job: Job, baseline: Baseline, users: DataFrame, graph: Induced, design: Row, seed: int
) -> Findings:
    units = {
        "path": baseline.units.label,
        "id": "(id)",
        "treatment": "(arm)",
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
    drawn = users.select("id", "group", coin_flip("group", design["p"], seed), *values)
    analysis = compute(
        job, spec, date.min, units=drawn.toDF(*BASELINE_COLUMNS, *baseline.columns), induced=graph
    )
    analysis.stages.discard_unless_shared()
    return analysis.findings


def _outlook(findings: Findings) -> Row:
    tried = [
        row
        for row in findings.estimates
        if (row["estimator"], row["estimand"], row["status"]) == ("hajek", "tau", "ok")
    ]
    chosen = findings.pick("hajek") or {}
    nearest = chosen or min(tried, key=lambda row: row["unreachable_share"], default={})

    def detectable(estimator: str) -> float | None:
        row = findings.pick(estimator)
        return (
            row["ci_upper"] - row["estimate"] + NormalDist().inv_cdf(POWER) * row["std_error"]
            if row
            else None
        )

    return {
        "detectable_verdict": detectable("debiased"),
        "k_fraction": chosen.get("k_fraction"),
        "positivity_ok": nearest.get("positivity_ok", False),
        "unreachable_share": nearest.get("unreachable_share"),
        "exposure_treated": (findings.pick("hajek", "mu1") or {}).get("exposure"),
        "exposure_control": (findings.pick("hajek", "mu0") or {}).get("exposure"),
    } | {f"detectable_{name}": detectable(name) for name in ("naive", "hajek", "adjusted")}
