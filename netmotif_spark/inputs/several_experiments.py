"""Refuses a log of exposures that holds several experiments, which would otherwise be pooled."""

import re

from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inputs.bipartite.side_columns import experiment_columns, surely_names_experiments
from netmotif_spark.inputs.columns import UnitsAsked
from netmotif_spark.inputs.files.filter_uses import mentions
from netmotif_spark.inputs.files.names import plain
from netmotif_spark.inputs.files.nested import with_fields
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.spec.experiment import Spec

MOST_SHOWN = 1000


def refuse_several_experiments(table: Table, spec: Spec) -> None:
    """Unless the spec names that column itself, in a filter or elsewhere, and so means to pool them."""
    named = {
        plain(name)
        for name in (*UnitsAsked.of(spec).columns, *(it.name for it in mentions(spec.units.where or "")))
    }
    columns = experiment_columns(table)
    if named & set(map(plain, filter(surely_names_experiments, columns))) - {plain(spec.units.treatment)}:
        return
    table = with_fields(table, columns)
    for name in columns:
        if plain(name) in named or not isinstance(table.type_of(name), T.AtomicType):
            continue
        if not (surely_names_experiments(name) or _holds(table, name, spec.experiment)):
            continue
        labels = F.count_distinct(table.text(spec.units.treatment)).alias("labels")
        found = table.frame.groupBy(table.text(name).alias("value")).agg(labels).dropna()
        listed = found.orderBy(F.desc("labels"), "value").limit(MOST_SHOWN).collect()
        # Some platforms give each arm an id of its own.
        is_one_per_arm = all(row.labels == 1 for row in listed) and len(listed) <= len(spec.units.arms)
        if len(listed) > 1 and not is_one_per_arm:
            raise _refusal(table, name, [row.value for row in listed], spec)


def _holds(table: Table, name: str, experiment: str) -> bool:
    is_text = isinstance(table.type_of(name), T.StringType)
    return is_text and not table.frame.where(F.lower(table.text(name)) == experiment.lower()).isEmpty()


def _refusal(table: Table, name: str, values: list[str], spec: Spec) -> InputError:
    own = next((value for value in values if plain(value) == plain(spec.experiment)), values[0])
    column = name if re.fullmatch(r"[A-Za-z_][\w.]*", name) else f"`{name}`"
    literal = own.replace("\\", "\\\\").replace("'", "\\'")
    joined = f"({spec.units.where}) AND " if spec.units.where else ""
    return InputError(
        f"{table.label}: column {name!r} names several experiments ({examples(values)}), which would be "
        "pooled. "
        f"Keep one with `units.where`, as in \"{joined}{column} = '{literal}'\". If they are one experiment, "
        "list them all there."
    )
