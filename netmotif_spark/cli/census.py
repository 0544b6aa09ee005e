"""The command that counts motifs."""

import uuid
from typing import Annotated

from typer import Option

from netmotif_spark.cli.options import (
    EdgeList,
    Header,
    Master,
    OnEngine,
    Remote,
    Verbose,
    edge_source,
    here,
    session,
)
from netmotif_spark.engine.launch import Launch


def census(
    edges: EdgeList,
    out: Annotated[str, Option(help="The folder or URI for the `census` table.")],
    header: Header = None,
    engine: OnEngine = None,
    remote: Remote = None,
    master: Master = None,
    verbose: Verbose = False,
) -> None:
    """Count every unit's dyads, triads and tetrads, exactly."""
    from netmotif_spark.spec.data import Output
    from netmotif_spark.spec.fields import parse_date
    from netmotif_spark.spec.loading import validated

    source = edge_source(edges, header)
    output = validated(Output, {"path": here(out)}, "--out")

    from netmotif_spark.blocks.topology import CENSUS_COLUMNS
    from netmotif_spark.run.census import write_census
    from netmotif_spark.tables.publish import Run

    run = Run("(census)", parse_date(None), uuid.uuid4().hex)
    sums = (f"sum(cast({name} as decimal(28)))" for name in CENSUS_COLUMNS)
    with session(Launch(engine, remote, master, verbose), source) as spark:
        totals = write_census(spark, source, output, run).selectExpr("count(*)", *sums).collect()[0]
    for name, total in zip(("units", *CENSUS_COLUMNS), totals, strict=True):
        print(f"{name:<6}{int(total):>20,}")
