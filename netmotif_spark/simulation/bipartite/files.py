"""Reads a real two-sided graph or log to plant an effect in, and writes a simulated experiment."""

import json
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import functions as F
from ruamel.yaml import YAML

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.engine.job import Job
from netmotif_spark.inputs.files.names import data_columns
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.table import report_faults
from netmotif_spark.inputs.files.times import time_of
from netmotif_spark.simulation.bipartite.planting import METRIC, NOT_ENROLLED, PlantedWorld
from netmotif_spark.simulation.bipartite.trials import EARLIER_DAYS, TABLE
from netmotif_spark.simulation.bipartite.worlds import SideEvents, TwoSidedLog, on_a_graph
from netmotif_spark.simulation.folder import replacing
from netmotif_spark.simulation.log_file import MAX_EVENTS, LogFile
from netmotif_spark.spec.data import Edges

START = date(2026, 3, 1)
DAYS = 14
FILES = ("units.parquet", "audience.parquet", "ties.parquet", "events.parquet", "spec.yaml", "truth.json")
MEMBER_NOUNS = {"creators": "viewers", "products": "customers"}


def _rows(job: Job, source: Edges, wanted: tuple[str, ...], least: int) -> pd.DataFrame:
    """Its first columns, under the `wanted` names, with members and units numbered from 0."""
    with job.progress.stage("inputs"), blaming(source):
        table = open_table(job.root.spark, source, [])
        names = data_columns(table.columns)[: len(wanted)]
        if len(names) < least:
            raise InputError(f"{table.label} has only {examples(names)}. Give {', '.join(wanted[:least])}.")
        table.require(names)
        cells = [table.identifier(name) for name in names[:2]]
        cells += [table.text(name).try_cast("double") for name in names[2:]]
        if len(names) > 2:  # Only the order of the times matters, so any number will do.
            cells[2] = F.coalesce(cells[2], time_of(table, names[2]).cast("double"))
        used = wanted[: len(names)]
        rows = job.scratch.materialize(
            table.frame.select(*cells, *table.faults(*names[:2])).toDF(*used, "fault", "faulty_line")
        )
        job.ledger.notes += report_faults(rows, table.label)
        if (count := rows.count()) > MAX_EVENTS:
            raise InputError(
                f"{table.label} has {count:,} rows; the limit is {MAX_EVENTS:,}. Use a part of it."
            )
        found = rows.select(*used).dropna().toArrow().to_pandas()
    if found.empty:
        raise InputError(f"{table.label} has no row with all of {', '.join(used)}, in that order.")
    job.ledger.notes.append(f"{table.label}: {', '.join(used)} are the columns {names}.")
    job.ledger.record("incomplete_events", count - len(found), "row(s) lack one of those, and were left out")
    return found.assign(**{side: pd.factorize(found[side], sort=True)[0] for side in wanted[:2]})


def read_two_sided_graph(job: Job, source: Edges, seed: int) -> TwoSidedLog:
    """Reads a two-sided graph, and generates events on it."""
    ties = np.unique(_rows(job, source, ("member", "unit"), 2).to_numpy(np.int64), axis=0)
    members, units = map(int, ties.max(axis=0) + 1)
    return on_a_graph(ties, members, units, seed)


def read_two_sided_log(job: Job, file: LogFile) -> TwoSidedLog:
    """Reads a two-sided log. With no fourth column, each event counts 1."""
    events = _rows(job, file.source, ("member", "unit", "time", "amount"), 3)
    events = events.assign(amount=events.get("amount", 1.0)).sort_values(["time", "member", "unit", "amount"])
    opens, closes = (round(quantile * len(events)) for quantile in (file.cut, file.until))
    if not 0 < opens < closes:
        raise InputError(f"{file.source.label} needs events both before --cut and after it.")
    earlier, window = (
        SideEvents(*(part[name].to_numpy() for name in SideEvents._fields))
        for part in (events[:opens], events[opens:closes])
    )
    return TwoSidedLog(int(events.member.max()) + 1, int(events.unit.max()) + 1, None, earlier, window)


def write_experiment(world: PlantedWorld, noun: str, folder: Path) -> dict[str, Any]:
    """One draw, with a spec that analyses it. Returns the truth."""
    log = world.log
    scenario = world.scenario
    random = np.random.default_rng([world.seed, 6])
    arm = world.draw(random)
    units = pd.DataFrame({"unit_id": np.arange(log.units), "arm": arm, "cluster": world.rand_unit})

    def timed(events: SideEvents, first: date, days: int) -> pd.DataFrame:
        seconds = np.sort(random.integers(days * 86_400, size=len(events.member)))
        time = pd.Timestamp(first, tz="UTC") + pd.to_timedelta(seconds, "s")
        columns = {"member_id": events.member, "unit_id": events.unit, "time": time.as_unit("us")}
        return pd.DataFrame(columns | {METRIC: events.amount})

    earlier = timed(log.earlier, START - timedelta(EARLIER_DAYS), EARLIER_DAYS)
    window = timed(log.window._replace(amount=world.amounts(arm)), START, DAYS)
    truth: dict[str, Any] = world.truth(1)
    with replacing(folder, FILES):
        units[arm != NOT_ENROLLED].to_parquet(folder / "units.parquet", index=False)
        pd.DataFrame({"member_id": np.arange(log.members)}).to_parquet(folder / "audience.parquet")
        if log.ties is not None:
            pd.DataFrame(log.ties, columns=["member_id", "unit_id"]).to_parquet(folder / "ties.parquet")
        pd.concat([earlier, window]).to_parquet(folder / "events.parquet", index=False)
        writer = YAML()
        writer.default_flow_style = None
        writer.dump(_spec(world, noun), folder / "spec.yaml")
        (folder / "truth.json").write_text(json.dumps(truth | {"taken_share": scenario.taken}, indent=2))
    return truth


def _spec(world: PlantedWorld, noun: str) -> dict[str, Any]:
    scenario = world.scenario
    design: dict[str, Any] = {"kind": scenario.design.removesuffix("-cluster")}
    design |= {"cluster": "cluster"} if scenario.clustered else {}
    design["shares"] = dict(zip(scenario.arms, scenario.shares, strict=True))
    labels = {"treatment": "arm", "control": scenario.arms[0], "treated": list(scenario.arms[1:])}
    listed = {"path": "ties.parquet", "src": "member_id", "dst": "unit_id"}
    return {
        "experiment": f"simulated {noun}",
        "units": {"path": "units.parquet", "id": "unit_id", **labels, "noun": noun},
        "audience": {
            "path": "audience.parquet",
            "id": "member_id",
            "noun": MEMBER_NOUNS.get(noun, "members"),
        },
        "edges": {"from": TABLE, "days": EARLIER_DAYS} if world.log.ties is None else listed,
        "events": {TABLE: {"path": "events.parquet", "id": "member_id", "other": "unit_id", "time": "time"}},
        "start": str(START),
        "end": str(START + timedelta(DAYS - 1)),
        "design": design,
        "metrics": [{"name": METRIC, "from": TABLE, "column": METRIC, "pre_days": EARLIER_DAYS}],
        "output": "out",
    }
