"""Users with several rows. Identical rows collapse; any others mean that the table must be aggregated."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.names import data_columns
from netmotif_spark.inputs.files.table import Table

AGGREGATE = (
    "The table needs one row per user. If it has a row per order or per day, aggregate it first, as in "
    "SELECT id, any_value(arm), sum(amount) ... GROUP BY id; or list it under `events` and let each metric "
    "aggregate it; or keep one day with `where`."
)


def refuse_rows_that_differ_elsewhere(table: Table, id_name: str, repeated: DataFrame, count: int) -> None:
    """`repeated` has the `id`s whose rows agree in every column that the spec uses."""
    telling = data_columns(table.columns)
    compared = {name: table.cell_hash(at) for at, name in enumerate(table.columns) if name in telling}
    rows = table.frame.select(
        table.identifier(id_name).alias("id"), F.array(*compared.values()).alias("cells")
    )
    rows = composed(rows, ["id"], like=repeated).join(repeated, "id", "semi")
    varies = [F.min(F.col("cells")[at]) != F.max(F.col("cells")[at]) for at in range(len(compared))]
    per_user = rows.groupBy("id").agg(F.array(*varies).alias("varies"))
    found = per_user.agg(*(F.count_if(F.col("varies")[at]) for at in range(len(compared)))).collect()[0]
    differing = [name for name, users in zip(compared, found, strict=True) if users]
    if differing or table.unread:
        how = f"differ in {examples(differing)}" if differing else f"may differ in {examples(table.unread)}"
        raise InputError(
            f"{table.label}: {max(found) or count:,} user(s) have several rows, which {how}. {AGGREGATE} "
            "If each of those rows already holds the user's totals, set `units.repeats: collapse`."
        )
