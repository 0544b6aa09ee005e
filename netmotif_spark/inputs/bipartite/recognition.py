"""Recognises a table from members to creators, groups or products, in a spec that has no `audience`."""

from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.inputs.bipartite.side_names import sides_by_name, spec_for_an_audience
from netmotif_spark.inputs.edge_list import EdgeList
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.spec.experiment import Spec

LOPSIDED = 4  # How many times more ids, or more matches, one end must have than the other


def refuse_two_sides(job: Job, spec: Spec, edges: EdgeList, units: Table) -> None:
    """Where both sides count from 1, viewer 7 would pass for creator 7, and no id would look wrong.

    The columns' names raise the question, so any other graph costs nothing. `min_match: 0` settles it.
    """
    source = spec.events[spec.edges.events] if spec.edges.events else None
    names = (source.id, source.other) if source else (edges.options.src, edges.options.dst)
    sides = sides_by_name(*names)
    if sides is None or not spec.edges.min_match:
        return
    id_name = id_column(spec.units.id, units.columns)
    units.require([id_name])
    ids = units.frame.select(units.identifier(id_name).alias("id"))
    counts = []
    for end in ("src", "dst"):
        distinct = edges.ends.select(F.col(end).alias("id")).distinct()
        counts.append((distinct.join(ids, "id", "semi").count(), distinct.count()))
    by_matches = [matched / max(count, 1) for matched, count in counts]
    by_size = [count for _, count in counts]
    doubt = (
        f"{edges.table.label}: {sides[0]!r} and {sides[1]!r} seem to be two kinds of thing, "
        "and not two users."
    )
    if max(by_matches) > 0 and any(max(it) >= LOPSIDED * min(it) for it in (by_matches, by_size)):
        raise InputError(
            f"{doubt} If they do share one set of ids, set `edges.min_match: 0`. "
            f"{spec_for_an_audience(*sides)}"
        )
    job.ledger.notes.append(
        f"{doubt} They were read as one set of ids. If they are not, see docs/how-to/audience.md."
    )
