"""Fields inside a column, such as `properties.revenue`, and cells that list several users."""

from collections.abc import Iterable
from dataclasses import replace

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.interface import Engine
from netmotif_spark.engine.lookup import engine_of
from netmotif_spark.inputs.files.names import find_column, outer_column, plain
from netmotif_spark.inputs.files.regex import all_extracted, matches, replaced
from netmotif_spark.inputs.files.table import Table, trimmed

IN_A_STRING = r'(?:[^"\\]++|\\.)*+'
# A match is a string or a large float.
STRING_OR_LARGE_FLOAT = rf'"({IN_A_STRING})"|([:,\[]\s*)(-?\d{{8,}}\.\d+(?:[eE][-+]?\d+)?|-?Infinity)'
UP_TO_A_NAN = rf'(?<before>(?:[^"N]++|N[^a"]|"{IN_A_STRING}")*+)NaN'


def with_fields(table: Table, names: Iterable[str]) -> Table:
    """Adds a column for each name that is a field of a struct, or a key of a map or of JSON text."""
    for name in dict.fromkeys(names):
        outer = outer_column(name, table.columns)
        if outer is None:
            continue
        path = name[len(outer) + 1 :]
        cell, is_json = _field(table, name, table.raw(outer), table.type_of(outer), path)
        table = _with_column(table, len(table.columns), cell)
        table = replace(
            table,
            columns=(*table.columns, name),
            json_fields=table.json_fields | ({name} if is_json else set()),
        )
    return table


def _field(table: Table, name: str, cell: Column, kind: T.DataType, path: str) -> tuple[Column, bool]:
    """The value at a path, and whether it was taken out of JSON text. A key may itself hold dots."""
    head, _, rest = path.partition(".")
    if isinstance(kind, T.StructType):
        inner = outer_column(path, kind.names)
        try:
            field = kind[find_column(inner or path, kind.names)]
        except InputError as error:
            raise InputError(f"{table.label}: {name!r} cannot be read, since {error}") from None
        cell = cell.getField(field.name)
        return _field(table, name, cell, field.dataType, path[len(inner) + 1 :]) if inner else (cell, False)
    if isinstance(kind, T.ArrayType) and isinstance(
        kind.elementType, T.StructType
    ):  # Then a list of that field
        item = kind.elementType
        return F.transform(cell, lambda it: _field(table, name, it, item, path)[0]), False
    if isinstance(kind, T.MapType) and isinstance(kind.keyType, T.StringType):
        if rest and not isinstance(kind.valueType, T.AtomicType):
            return _field(table, name, F.try_element_at(cell, F.lit(head)), kind.valueType, rest)
        return F.try_element_at(cell, F.lit(path)), isinstance(kind.valueType, T.StringType)
    if isinstance(kind, T.StringType | T.VariantType):
        engine = engine_of(table.frame.sparkSession)
        return json_value(
            engine, engine.json_object(with_numbers_as_written(cell.cast("string"))), path
        ), True
    raise InputError(
        f"{table.label}: {name!r} cannot be read, since {kind.simpleString():.60} has no field {path!r}. "
        "Name a field of a struct, a map or JSON text."
    )


def with_numbers_as_written(json: Column) -> Column:
    """Quotes large floats, or Spark would turn the id 12340000.0 into 1.234E7. Python's NaN becomes null."""
    quoted = replaced(json, STRING_OR_LARGE_FLOAT, '$2"$1$3"')
    # With one more NaN at the end, each match begins where the last ended, and so never inside a string.
    nulled = replaced(F.concat(quoted, F.lit("NaN")), UP_TO_A_NAN, "${before}null")
    may_have_any = matches(json, r"\d{8}\.|NaN|Infinity")
    return F.when(may_have_any, replaced(nulled, "null$", "")).otherwise(json)


def json_value(engine: Engine, keys: Column, path: str) -> Column:
    """Gives the value of a `json_object` under that very key, or else at the path which its dots spell."""
    whole = F.try_element_at(keys, F.lit(path))
    head, _, rest = path.partition(".")
    if not rest:
        return whole
    return F.coalesce(
        whole, json_value(engine, engine.json_object(F.try_element_at(keys, F.lit(head))), rest)
    )


def refuse_absent_keys(table: Table, names: Iterable[str]) -> None:
    """JSON declares no keys, so a misspelt one would pass for a field that is always empty."""
    for name in names:
        if (
            "." in name
            and name in table.json_fields
            and table.frame.where(table.raw(name).isNotNull()).isEmpty()
        ):
            if table.frame.isEmpty():
                return
            raise InputError(
                f"{table.label}: no row has a value at {name!r}. Check its spelling and its case."
            )


def fields_beside(table: Table) -> list[str]:
    """Every column, and every field of a struct one level down, for finding a column by its name."""
    structs = ((name, table.frame.schema[f"c{at}"].dataType) for at, name in enumerate(table.columns))
    inner = [f"{name}.{it}" for name, kind in structs if isinstance(kind, T.StructType) for it in kind.names]
    return [name for name in dict.fromkeys([*table.columns, *inner]) if name not in table.unread]


def last_part(name: str) -> str:
    """A field's own name, in its plain form."""
    return plain(name.rpartition(".")[2]).lstrip("$")


def with_a_row_per_user(table: Table, names: Iterable[str | None]) -> Table:
    """Where one of these columns lists users, its row is repeated for each. An empty list is no one."""
    for name in filter(None, names):
        kind = table.type_of(name)
        cell = table.raw(name)
        if isinstance(kind, T.StringType) and table.is_untyped(name):
            # As JSON and Python write a list, or NumPy, which puts no commas
            inside = replaced(trimmed(cell), r"^\[|\]$", "")
            pattern = r"""(?:"([^"]*)"|'([^']*)'|([^\s,"']+))"""
            items = all_extracted(inside, pattern, 0)
            listed = F.transform(items, lambda it: F.nullif(F.btrim(it, F.lit("\"'")), F.lit("null")))
            cell = F.when(matches(trimmed(cell), r"^\[.*\]$"), listed).otherwise(F.array(cell))
        elif not isinstance(kind, T.ArrayType):
            continue
        table = _with_column(table, find_column(name, table.columns), F.explode_outer(cell))
    return table


def _with_column(table: Table, at: int, cell: Column) -> Table:
    windowed = None if table.near_window is None else table.near_window.withColumn(f"c{at}", cell)
    return replace(table, frame=table.frame.withColumn(f"c{at}", cell), near_window=windowed)
