"""An accented letter can be one code point or two, and systems differ. Ids are compared in Unicode's NFC."""

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from netmotif_spark.common.errors import InputError, examples


def beyond_ascii(names: Sequence[str]) -> Column:
    """Whether any of a row's ids has a character outside ASCII."""
    return F.array_contains(F.array(*(F.length(name) != F.octet_length(name) for name in names)), True)


def _normalise(ids: pd.Series) -> pd.Series:
    return ids.astype("string").str.normalize("NFC")


def composed(frame: DataFrame, columns: Sequence[str], like: DataFrame | None = None) -> DataFrame:
    """Spark cannot normalise, so this goes through Python, and only if some id is not plain ASCII.

    `like` has the `id`s that these columns will be matched with, and spares a scan of `frame`.
    """
    judged, names = (frame, columns) if like is None else (like, ["id"])
    return frame if judged.where(beyond_ascii(names)).isEmpty() else normalised(frame, columns)


def normalised(frame: DataFrame, columns: Sequence[str]) -> DataFrame:
    """Puts these columns in Unicode's NFC form, whatever they hold."""
    normalise = F.pandas_udf(_normalise, StringType())  # type: ignore[call-overload]
    # Rows with invalid bytes are reported later, so they must get through.
    return frame.withColumns({name: normalise(F.make_valid_utf8(name)) for name in columns})


def folded_ids(units: DataFrame) -> DataFrame:
    """Puts `id` in lower case, for a collation that ignores case."""
    folded = units.withColumn("id", F.lower("id"))
    if twice := folded.groupBy("id").count().where("count > 1").limit(5).collect():
        raise InputError(
            f"The ids are in a collation that ignores case, but {examples(row.id for row in twice)} stand "
            "in the "
            "units in several spellings. Give each user one row."
        )
    return folded
