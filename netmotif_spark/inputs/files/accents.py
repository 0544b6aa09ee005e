"""An accented letter can be one code point or two, and systems differ. Ids are compared in Unicode's NFC."""

import unicodedata
from collections.abc import Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from netmotif_spark.common.errors import InputError, examples


def beyond_ascii(names: Sequence[str]) -> Column:
    """Whether any of a row's ids has a character outside ASCII."""
    return F.array_contains(F.array(*(F.length(name) != F.octet_length(name) for name in names)), True)


def _in_form(text: Column, form: str) -> Column:
    def normalise(cells: pd.Series) -> pd.Series:
        return cells.astype("string").str.normalize(form)

    # Rows with invalid bytes are reported later, so they must get through.
    return F.pandas_udf(normalise, StringType())(F.make_valid_utf8(text))  # type: ignore[call-overload]


def with_accents_like(text: Column, written: str) -> Column:
    """The cells in the form that `written` has. Most text is the same in both, and needs no Python."""
    is_composed = unicodedata.is_normalized("NFC", written)
    if is_composed == unicodedata.is_normalized("NFD", written):
        return text
    return _in_form(text, "NFC" if is_composed else "NFD")


def composed(frame: DataFrame, columns: Sequence[str], like: DataFrame | None = None) -> DataFrame:
    """Spark cannot normalise, so this goes through Python, and only if some id is not plain ASCII.

    `like` has the `id`s that these columns will be matched with, and spares a scan of `frame`.
    """
    judged, names = (frame, columns) if like is None else (like, ["id"])
    return frame if judged.where(beyond_ascii(names)).isEmpty() else normalised(frame, columns)


def normalised(frame: DataFrame, columns: Sequence[str]) -> DataFrame:
    """Puts these columns in Unicode's NFC form, whatever they hold."""
    return frame.withColumns({name: _in_form(F.col(name), "NFC") for name in columns})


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
