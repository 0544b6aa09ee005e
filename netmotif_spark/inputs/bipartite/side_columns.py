"""Columns that the spec does not name, and whose names say that they bear on what it does name."""

import re
from collections.abc import Sequence

from netmotif_spark.inputs.files.names import plain
from netmotif_spark.inputs.files.nested import fields_beside, last_part
from netmotif_spark.inputs.files.table import Table

EXPERIMENT = re.compile(
    r"(ab|ld)?(experiment|abtest|featureflag)(id|name|key|slug)?|"
    r"(exp|test|split|study|flag|feature|gate|tracking)(id|name|key|slug)"
)
# These have other meanings too, so they count only if the experiment's own name is among their values.
PERHAPS_EXPERIMENT = re.compile(r".*(experiment|test|flag|feature|study|split|campaign).*|exp|name|key")
OTHER_ID = re.compile(r"(anonymous|anon|device|visitor|cookie|client|distinct|userpseudo|install|session)id")
CURRENCY = re.compile(r".*(currency|ccy)(code|iso|isocode|id|name)?|curr?")
UNIT = re.compile(
    r"uom|unitofmeasure(ment)?|(|.*(amount|value|measure|time|duration|size|weight|distance))unit"
)
MONEY = re.compile(
    r".*(revenue|spend|spent|amount|price|sales|gmv|value|paid|payment|cost|profit|income|arpu|ltv).*", re.I
)
EVENT_ID = re.compile(r"eventid|insertid|messageid|uuid")
RECORD_ID = re.compile(
    r"(order|transaction|purchase|payment|invoice|booking|charge|ticket|deal)(id|no|number|key)"
)
# These tell an order's lines apart,
ITEM = re.compile(r".*(item|sku|product|article|listing|seat|position).*|(order)?line.*")
# and these the versions of one row, or its deliveries.
VERSION = re.compile(
    r".*(status|stage|version|revision|valid(from|to)|iscurrent|islatest|updated|modified|loaded|synced|"
    r"received|ingested|inserted|scd|attempt).*|state|rowid|historyid"
)
# In a column's own name, these say what it is measured in, or that it is no money.
CONVERTED = r"usd|eur|gbp|jpy|cny|inr|brl|cad|aud|chf|krw|sek|mxn|dollars?|euros?|converted|normali[sz]ed"
COUNTED = (
    r"qty|quantity|items?|count|num|number|units|ms|millis|secs?|seconds|minutes|hours|days|bytes|rating|"
    r"score"
)


def named_like(table: Table, pattern: re.Pattern[str]) -> list[str]:
    """The columns whose plain names match."""
    return [name for name in table.columns if pattern.fullmatch(plain(name))]


def experiment_columns(table: Table) -> list[str]:
    """Lists the columns that may say which experiment a row is of."""
    patterns = EXPERIMENT, PERHAPS_EXPERIMENT
    return [
        name
        for name in fields_beside(table)
        if any(pattern.fullmatch(last_part(name)) for pattern in patterns)
    ]


def surely_names_experiments(name: str) -> bool:
    """Whether a column's name leaves no doubt of that."""
    return EXPERIMENT.fullmatch(last_part(name)) is not None


def shared_id_column(table: Table, units: Table, used: Sequence[str | None]) -> tuple[str, str] | None:
    """A second id, such as a device's, that both tables have: its name in each."""
    of_units = {last_part(name): name for name in fields_beside(units)}
    taken = {plain(name) for name in used if name}
    for name in fields_beside(table):
        if OTHER_ID.fullmatch(last_part(name)) and last_part(name) in of_units and plain(name) not in taken:
            return name, of_units[last_part(name)]
    return None


def unit_column(table: Table, measured: str, ids: Sequence[str | None]) -> str | None:
    """The column that seems to say what a column of numbers is measured in, unless its own name does."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", measured.rpartition(".")[2]).lower())
    if any(re.fullmatch(CONVERTED, word) for word in words):
        return None
    may_be_money = not any(re.fullmatch(COUNTED, word) for word in words)
    for name in fields_beside(table):
        own = last_part(name)
        if own in (plain(it) for it in ids if it):
            continue
        is_its_own = own == f"{last_part(measured)}unit"
        if is_its_own or (may_be_money and (CURRENCY.fullmatch(own) or UNIT.fullmatch(own))):
            return name
    return None
