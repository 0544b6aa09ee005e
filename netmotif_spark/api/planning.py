"""The Python entry point for a plan."""

import os
import signal
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import date
from typing import TYPE_CHECKING, Any

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.stopping import stoppable

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import SparkSession

    from netmotif_spark.planning.before_launch import Unlaunched


@dataclass(frozen=True)
class Plan:
    """What `plan` found. Printed, it is the whole of the command's output.

    >>> planned.designs[["design", "recommended"]].values.tolist()
    [['bernoulli', False], ['cluster', True]]
    >>> planned.recommendation[:21]
    'Randomize 50 clusters'
    """

    designs: "pd.DataFrame"  # A row per design, with `days`, `ships_winner`, `ships_trap` and `recommended`
    recommendation: str
    _table: str = field(repr=False)
    _advice: str = field(repr=False)

    def __str__(self) -> str:
        return f"{self._table}\n\n{self._advice}"


def plan(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    lift: float,
    *,
    clusters: Sequence[int] = (),
    saturations: Mapping[float, float] | None = None,
    redraws: int | None = None,
    as_of: date | str | None = None,
) -> Plan:
    """Compare designs before launch, on the days before the spec's `start`.

    `lift` is the gain to detect, as a share of each goal. `clusters` are the numbers of clusters to try
    beside a coin per user, and `redraws` how often the chosen design is checked. The spec needs no arms yet.
    With `saturations`, as a spec's `design` has them, each number of clusters is also tried in two stages.

    Here 2,000 users sit in a ring:

    >>> import tempfile
    >>> import numpy as np
    >>> import pandas as pd
    >>> folder, user = tempfile.mkdtemp(), np.arange(2000)
    >>> pd.DataFrame({"src": user, "dst": np.roll(user, 1)}).to_csv(f"{folder}/edges.csv", index=False)
    >>> y = np.random.default_rng(0).normal(10, 1, 2000)
    >>> pd.DataFrame({"id": user, "y": y}).to_csv(f"{folder}/users.csv", index=False)
    >>> spec = {"edges": f"{folder}/edges.csv", "units": f"{folder}/users.csv", "metrics": ["y"]}
    >>> planned = plan(spec, lift=0.016, clusters=[50], redraws=4)
    """
    from netmotif_spark.engine.sessions import open_session

    unlaunched = load_for_a_plan(spec, lift, redraws, as_of, saturations)
    with stoppable(signal.SIGINT), open_session() as spark:
        return plan_on(spark, unlaunched, lift, clusters, redraws)


def load_for_a_plan(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    lift: float,
    redraws: int | None,
    as_of: date | str | None,
    saturations: Mapping[float, float] | None,
) -> "Unlaunched":
    """Finds the mistakes that need no Spark."""
    from netmotif_spark.planning.before_launch import check_columns, checked_saturations, load_unlaunched
    from netmotif_spark.spec.fields import parse_date

    if not 0 < lift < 1:
        example = lift / 100 if 1 <= lift < 100 else 0.02
        raise InputError(
            f"The lift is the gain to detect, as a share between 0 and 1. For {100 * example:g}%, give "
            f"{example:g}."
        )
    if redraws is not None and redraws < 1:
        raise InputError("The redraws must be 1 or more.")
    unlaunched = load_unlaunched(spec, parse_date(as_of))
    if saturations:
        unlaunched = replace(unlaunched, saturations=checked_saturations(saturations, "`saturations`"))
    if unlaunched.saturations:
        unlaunched.require_room_for_two_stages()
    check_columns(unlaunched.units, unlaunched.id_name, unlaunched.columns, "`units`")
    if not any(metric.role == "goal" for metric in unlaunched.spec.metrics):
        raise InputError("A plan needs a goal: a metric that is no guardrail, and is `better` one way.")
    return unlaunched


def plan_on(
    spark: "SparkSession", unlaunched: "Unlaunched", lift: float, clusters: Sequence[int], redraws: int | None
) -> Plan:
    """Makes a plan in a session that is already open."""
    import pandas as pd

    from netmotif_spark.engine.job import temporary_job
    from netmotif_spark.planning.planner import advice, bipartite_advice, holdout, holdout_advice
    from netmotif_spark.planning.planner.bipartite import compare_bipartite
    from netmotif_spark.planning.planner.comparison import compare_designs

    spec = unlaunched.spec
    with temporary_job(spark, "plan", spec.work_dir, spec.time_zone) as job:
        compare = compare_bipartite if spec.audience else compare_designs
        compared = compare(job, unlaunched, lift, list(dict.fromkeys(clusters)), redraws)
    checked = {
        "redraws": compared.with_nothing.experiments,
        "false_with_nothing": compared.with_nothing.false_verdicts / compared.with_nothing.verdicts,
        "false_with_lift": compared.with_the_lift.false_verdicts / compared.with_the_lift.verdicts,
    }
    rows = [
        asdict(design) | (checked if design.key == compared.checked.key else {})
        for design in compared.designs
    ]
    counts = ("clusters", "days", "days_for_goals", "days_for_guardrails", "redraws")
    if spec.audience:
        recommendation = bipartite_advice.recommendation(compared, spec)
        table = bipartite_advice.table(compared, spec)
        trust = advice.trust(compared, spec.confidence, bipartite_advice.single_units(spec))
    elif unlaunched.is_holdout:
        held_out = next(iter(unlaunched.shares.values()))
        recommendation = holdout_advice.recommendation(compared, held_out)
        table = holdout_advice.table(compared, held_out)
        trust = advice.trust(compared, spec.confidence)
        for row, design in zip(rows, compared.designs, strict=True):
            row["clusters_held_out"] = design.clusters and round(design.clusters * held_out)
            row["spillover_seen"] = holdout.spillover_seen(design)
    else:
        recommendation = advice.recommendation(compared)
        table = advice.table(compared)
        trust = advice.trust(compared, spec.confidence)
    paragraphs = (
        [recommendation, *compared.left_out],
        advice.steps(compared, unlaunched),
        trust,
    )
    return Plan(
        pd.DataFrame(rows).astype(dict.fromkeys(counts, "Int64")),
        recommendation,
        table,
        "\n\n".join(filter(None, map("\n".join, paragraphs))),
    )
