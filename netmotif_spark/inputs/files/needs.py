"""Which of an input's columns a run reads. The others may be of any type, or of none that Spark knows."""

from collections.abc import Sequence

from netmotif_spark.inputs.files.names import data_columns, id_column, named_ends, outer_column, plain
from netmotif_spark.spec.data import Edges, Source


def needed_columns(source: Source, wanted: Sequence[str], columns: Sequence[str]) -> set[str]:
    """Gives the columns that the spec names or takes by default, and any that its filter might mention."""
    if isinstance(source, Edges):
        by_default = named_ends(source, columns) or data_columns(columns)[:2]
    else:
        by_default = [id_column(getattr(source, "id", None), columns)]
    names = {plain(outer_column(name, columns) or name) for name in (*wanted, *by_default)}
    where = (source.where or "").casefold()
    return {name for name in columns if plain(name) in names or (name and name.casefold() in where)}
