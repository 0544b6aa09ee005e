"""Released numbers do not move: varied analyses must give the rows, verdicts and decisions that were saved.

`python -m tests.stats.test_saved_rows` rewrites the saved rows. Run it only to correct a wrong result.
"""

from collections import Counter
from dataclasses import replace
from datetime import date
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from netmotif_spark.blocks.egos import Members
from netmotif_spark.blocks.layout import ArmSizes
from netmotif_spark.blocks.partners import (
    AS_OWNER,
    PairData,
    Users,
    gather_partners,
    pair_columns,
    route_events,
)
from netmotif_spark.blocks.visiting import LocalBlocks
from netmotif_spark.decision.looks import Look
from netmotif_spark.designs.bernoulli import Bernoulli
from netmotif_spark.designs.complete import CompleteRandomization
from netmotif_spark.designs.ramp.design import RampedBernoulli
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.designs.supplied import SuppliedReplicates
from netmotif_spark.inference.checks import outside_friends, sample_ratio
from netmotif_spark.metrics.coverage import ValueColumn
from netmotif_spark.tables.schemas import SCHEMAS
from tests.derivation import assert_derivable, through_arrow
from tests.helpers import DAY, Experiment, keys_of

SAVED = Path(__file__).with_name("saved_rows.parquet")
UNITS = 2400
# The regressions solve normal equations whose condition number is 1e7 here. BLAS orders its sums to suit the
# processor, which moves them by about 1e-16, and so a solution by 1e-9. This allows a hundred times that.
AFTER_A_SOLVE = 1e-7
LABELS = {
    "estimates": ["metric", "variant", "segment", "segment_value", "estimator", "k_fraction", "estimand"],
    "interference_tests": ["metric", "variant", "arm"],
    "checks": ["check", "metric", "variant"],
    "exposure_tree": ["metric", "variant", "node"],
    "motif_weights": ["metric", "variant", "feature"],
    "response": ["metric", "variant", "arm", "point", "units"],
    "phases": ["metric", "variant", "phase", "estimand"],
    "allowances": ["metric", "variant", "cause"],
    "verdicts": ["metric", "variant"],
    "decisions": ["variant"],
}
RATIO = {"name": "rate", "column": "y", "denominator": "d"}
RAMP = Ramp(DAY, (0, 4, 9, 14), ((0.85, 0.15), (0.5, 0.5), (0.2, 0.8)), moves=True).naming(0)
RECEIVED = {"name": "received", "from": "messages", "pre_days": 7, "spillover": "pairs"}
COMMON = {
    "covariates": ["x"],
    "neighbor_attributes": ["x"],
    "replicates": 127,
    "k_fractions": [0.05, 0.15],
    "min_effective_units": 50,
}
CASES = {
    "variants": {
        "metrics": ["y", RATIO],
        "segments": ["x"],
        "fractional_q": 0.6,
        "near": {"name": "half", "arm": "treated", "features": {"2-1": 0.5}},
    },
    "bernoulli": {"tree": {"min_leaf": 30}, "variance": "pairwise", "max_std_error": 0.2},
    "unequal": {"variance": "bootstrap", "metrics": [{"name": "y", "pre": "d", "winsorize": 0.98}]},
    "cluster": {"variance": "linear", "segments": ["x"], "tree": {"estimator": "ht", "min_leaf": 30}},
    "stratified": {"variance": "conservative", "splitting": "half", "partial_out": True},
    "supplied": {"metrics": [RATIO], "distance": "regression_cov"},
    "shapes": {"metrics": ["fed back", "curved", "falling", "hump", "two steps", "weak", "flat"]},
    "last night": {"metrics": ["weak", {"name": "d", "guardrail": 0.1}], "look": Look(14, 14)},
    "early night": {"metrics": ["y", {"name": "falling", "guardrail": 0.01}], "look": Look(2, 14)},
    "friends outside": {"metrics": ["y", "fed back"], "checks": [outside_friends(7200, 2400, "everyone")]},
    "invalid": {"checks": [sample_ratio(("0", "1"), ArmSizes("units", np.array([9, 99]), np.full(2, 54)))]},
    "statements": {
        "metrics": [
            {"name": "y", "spillover": "not_harmful"},
            {"name": "weak", "spillover": "none"},
            {"name": "d", "guardrail": 0.1, "spillover": "none"},
            {"name": "falling", "guardrail": 0.9, "spillover": "not_harmful"},  # Refuted, as is the next
            {"name": "curved", "spillover": "none"},
        ]
    },
    "quantiles": {"metrics": [{"name": "y", "quantile": 0.9, "pre": "d"}], "segments": ["x"]},
    "unequal quantiles": {"metrics": [{"name": "y", "quantile": 0.5}]},
    "pairs": {"metrics": [RECEIVED], "segments": ["x"]},
    "ramp": {
        "metrics": [
            RECEIVED,
            {"name": "fading", "from": "orders", "spillover": "none"},
            {"name": "crashed", "from": "orders", "aggregate": "any", "better": "lower", "guardrail": 0.1},
            "y",
        ],
        "segments": ["x"],
        "look": Look(14, 14),
    },
}


def draws(stream, count=UNITS):
    """Uniform numbers from the product's own hash, which no library upgrade can change."""
    return (keys_of(np.arange(count) + (stream << 32)).view(np.uint64) >> np.uint64(11)) * 2.0**-53


@cache
def unassigned():
    graph = nx.circulant_graph(UNITS, [1, 2])
    graph.add_edges_from((a, b) for a, b in enumerate((draws(1) ** 2 * UNITS).astype(int)) if a != b)
    x = (draws(2) < 0.5).astype(int)
    return Experiment(graph, x, {"x": x}, categories={"x": x}, parts=2)


def assignment(case):
    """The design, and the units' columns for it."""
    draw, stratum, cluster = draws(3), np.arange(UNITS) % 4, np.arange(UNITS) // 8
    if case == "variants":
        return Bernoulli((0.4, 0.35, 0.25)), {"arm": np.searchsorted([0.4, 0.75], draw)}
    if case == "ramp":
        arms = (draw[:, None] < np.array(RAMP.shares)[:, 1]) * 1
        members = {"phase_arms": arms, "entry": np.zeros(UNITS, int), "joined": 3 * draws(8)}
        return RampedBernoulli.of(RAMP), members | {"arm": arms[:, RAMP.named]}
    if case.startswith("unequal"):
        propensity = 0.35 + stratum / 10
        return Bernoulli(equal_propensities=False), {"arm": (draw < propensity) * 1, "propensity": propensity}
    if case == "cluster":
        members = {"arm": (draw[cluster] < 0.5) * 1, "rand_unit": keys_of(cluster)}
        return Bernoulli((0.5, 0.5), clustered=True), members
    arm = (draw < 0.5) * 1
    if case == "stratified":
        counts = np.column_stack([np.bincount(stratum[arm == side]) for side in (0, 1)])
        members = {"stratum": stratum, "rank": np.arange(UNITS) // 4, "arm_counts": counts[stratum]}
        return CompleteRandomization(equal_propensities=False), members | {"arm": arm}
    if case == "supplied":
        treated = draws(4, UNITS * 128).reshape(UNITS, 128) < 0.5
        planes = np.stack([~treated, treated], axis=1) & (np.arange(128) > 0)
        supplied = np.packbits(planes, axis=2, bitorder="little").reshape(UNITS, -1)
        return SuppliedReplicates(equal_propensities=False), {"arm": arm, "supplied": supplied}
    return Bernoulli((0.5, 0.5)), {"arm": arm}


def responses(experiment, arm):
    friends = nx.to_scipy_sparse_array(experiment.graph, range(UNITS))
    x, noise, degree = experiment.numbers["x"], draws(5), friends.sum(axis=1)
    share, fed_back = friends @ arm / degree, arm
    y = (1 + x) * (1 + arm + 2 * (friends @ arm) / degree) + noise
    for _ in range(40):
        fed_back = arm + share + 0.6 * (friends @ fed_back) / degree
    shapes = {
        "fed back": fed_back,
        "curved": arm + 1 - 0.3 ** (friends @ arm),
        "falling": 5 - 2 * (share > 0.5),
        "hump": 8 * share * (1 - share),
        "two steps": arm + share + 2 * (friends @ share) / degree,
        "weak": 0.04 * arm,
    }
    numbers = {"y": np.where(draws(6) < 0.02, np.nan, y), "x": x, "d": 3 + draws(7), "flat": np.ones(UNITS)}
    return numbers | {name: mean + noise for name, mean in shapes.items()}


def messages(experiment, metrics):
    """Each user's columns, and the blocks of `pairs`. A tie has one row, with its totals."""
    ramp, members = experiment.design.ramp, experiment.members
    ends = np.array(experiment.graph.edges)
    owner, other = np.vstack([ends, ends[:, ::-1]]).T
    before = np.floor(6 * draws(9, len(owner)))
    columns, amounts = pair_columns(metrics, ramp and ramp.phases), []
    numbers = {"received (before)": np.bincount(owner, before)}
    for column in columns:
        arm = members["arm"] if column.phase is None else members["phase_arms"][:, column.phase]
        sent = before + np.floor(
            draws(10 + (column.phase or 0), len(owner)) * (2 + arm[owner] + 3 * arm[other])
        )
        waiting = (sent > 4) * (column.phase == 0)
        amounts.append({"value": sent, "events": sent, "waiting": waiting}.get(column.kind, before))
        if column.kind == "value":
            numbers[ValueColumn("received", column.phase, "its phase").name] = np.bincount(owner, sent)
    return numbers, columns, (owner, other, amounts)


def partners(experiment, columns, owner, other, amounts):
    levels = experiment.categories["x"][:, None]
    users = Users(np.arange(UNITS), Members(levels=levels, **experiment.members))
    role = np.full(len(owner), AS_OWNER)
    events = [it for _, it in route_events(1, users.take(owner), users.take(other), role, amounts)]
    values = np.column_stack([levels, *experiment.numbers.values()]).astype(float)
    return PairData(
        columns, LocalBlocks([gather_partners(len(columns), [replace(users, values=values), *events], 0)])
    )


def by_phase(numbers, arms):
    """The ramp's other columns. One effect fades, and the last phase alone has crashes."""
    for phase in RAMP.phases:
        fading = RAMP.days[phase] * (2 + arms[:, phase] * 0.3 / (1 + phase) ** 2 + draws(20 + phase))
        numbers[ValueColumn("fading", phase, "its phase").name] = fading
        crashed = draws(30 + phase) < 0.05 + 0.2 * arms[:, phase] * (phase == 2)
        numbers[ValueColumn("crashed", phase).name] = crashed
    for name in ("received", "fading"):
        named = numbers[ValueColumn(name, RAMP.named, "its phase").name]
        numbers[ValueColumn(name, RAMP.named, "all days").name] = named * 14 / RAMP.days[RAMP.named]
    return numbers


@cache
def analysed(case):
    """The method, and the rows of each table."""
    design, members = assignment(case)
    experiment = unassigned().changed(design, members, **responses(unassigned(), members["arm"]))
    if case == "friends outside":
        experiment.outside = np.arange(UNITS) % 3
    pairs = None
    if case in ("pairs", "ramp"):
        numbers, columns, ties = messages(experiment, list(experiment.method(metrics=[RECEIVED]).metrics))
        if case == "ramp":
            numbers = by_phase(numbers, members["phase_arms"])
        experiment = experiment.changed(**experiment.numbers | numbers)
        pairs = partners(experiment, columns, *ties)
    options = COMMON | CASES[case]
    method = experiment.method(**{key: it for key, it in options.items() if key not in ("look", "checks")})
    return method, experiment.analyze(buckets=2, pairs=pairs, **options)


def cells_of(case):
    """A row per cell, as a number or as text."""
    _, found = analysed(case)
    for table, labels in LABELS.items():
        seen = Counter()
        for row in getattr(found, table):
            label = "|".join(str(row.get(name)) for name in labels)
            seen[label] += 1
            label += "'" * (seen[label] - 1)
            for column in SCHEMAS[table].names:
                if (value := row.get(column)) is not None and column not in labels:
                    cell = {"text": str(value)} if isinstance(value, str | date) else {"number": float(value)}
                    yield {"case": case, "cell": f"{table}|{label}|{column}"} | cell


@pytest.mark.parametrize("case", CASES)
def test_saved_rows_are_unchanged(case):
    saved = pd.read_parquet(SAVED).query("case == @case").set_index("cell").sort_index()
    found = pd.DataFrame(cells_of(case)).set_index("cell").sort_index()
    assert saved.number.count() > 200 and set(found.index) == set(saved.index)
    solved = saved.index.str.contains(
        r"^(?:checks|response|allowances|verdicts)\||\|(?:adjusted|debiased|feedback|pairs)\|"
    )
    solved |= case == "ramp"
    for cells, within in ((~solved, 1e-9), (solved, AFTER_A_SOLVE)):
        pd.testing.assert_series_equal(found.number[cells], saved.number[cells], rtol=within, atol=within)
    pd.testing.assert_series_equal(found.text.fillna(""), saved.text.fillna(""))


@pytest.mark.parametrize("case", CASES)
def test_the_tables_alone_give_every_verdict_and_decision(case):
    method, found = analysed(case)
    assert_derivable(through_arrow(found), method.metrics, method.confidence)


if __name__ == "__main__":
    pd.DataFrame(cell for case in CASES for cell in cells_of(case)).to_parquet(SAVED, compression="zstd")
