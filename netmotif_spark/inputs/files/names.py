"""Matches the names and labels in a spec with those in the data."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from netmotif_spark.common.errors import InputError, examples, suggest
from netmotif_spark.spec.data import Edges

END_PAIRS = (("src", "dst"), ("source", "target"), ("from", "to"))
TRUTH = {"true": "1", "yes": "1", "on": "1", "false": "0", "no": "0", "off": "0"}
# Postgres writes t and f. A lone letter may also be a label, as in f and m, so these are kept apart.
TRUTH_LETTERS = {"t": "1", "f": "0", "y": "1", "n": "0"}
DEFAULT_LABELS = {"treated": "1", "treatment": "1", "control": "0"}


def plain(name: str) -> str:
    """A name without its letter case, spaces, dots and underscores."""
    return re.sub(r"[\s._\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def plain_label(label: str) -> str:
    """A label without its case, and with one spelling for a number or a truth value."""
    text = unicodedata.normalize("NFKC", label).strip().casefold()
    if re.fullmatch(r"-?\d+[.,]\d*|0e-\d+", text):  # 1.0, 0.50, and a decimal zero
        return (
            format(Decimal(text.replace(",", ".")), "f").rstrip("0").rstrip(".")
            if text[-1] not in ".,"
            else text[:-1]
        )
    return (TRUTH | TRUTH_LETTERS).get(text, text)


def find_column(wanted: str, columns: Sequence[str]) -> int:
    """Finds a column's place by its exact name, or else by the `plain` one."""
    found = [at for at, name in enumerate(columns) if name.strip() == wanted]
    found = found or [at for at, name in enumerate(columns) if plain(name) == plain(wanted)]
    if len(found) > 1:
        raise InputError(
            f"{len(found)} columns could be {wanted!r}: {examples(columns[at] for at in found)}. Rename one."
        )
    if not found:
        raise InputError(f"there is no column {wanted!r}. {suggest(wanted, columns)}")
    return found[0]


def outer_column(name: str, columns: Sequence[str]) -> str | None:
    """Gives the part that is a column, if any, of a name such as `properties.revenue` that is none itself."""
    if name in (column.strip() for column in columns):
        return None
    known = set(map(plain, columns))
    prefixes = (name[: dot.start()] for dot in re.finditer(r"\.", name))
    outer = next((it for it in reversed(list(prefixes)) if it and plain(it) in known), None)
    return outer if outer and plain(name) not in known else None


def missing_columns(wanted: Sequence[str], columns: Sequence[str]) -> list[str]:
    """A sentence for each name that is no column, or could be two."""
    problems = []
    for name in dict.fromkeys(wanted):
        try:
            find_column(name, columns)
        except InputError as error:
            problems.append(str(error))
    return problems


def data_columns(columns: Sequence[str]) -> list[str]:
    """Without the nameless index that pandas and R put first."""
    index = re.compile(r"|Unnamed: 0|__index_level_\d+__")
    return [name for name in columns if not index.fullmatch(name.strip())]


def id_column(given: str | None, columns: Sequence[str]) -> str:
    """The one that the spec names, or else `id`, or else the first that is no index."""
    named = [name for name in columns if plain(name) == "id"]
    return given or next(iter(named + data_columns(columns)), "id")


def named_ends(edges: Edges, columns: Sequence[str]) -> tuple[str, str] | None:
    """Gives an edge list's two ends by the spec, or by names that can mean nothing else."""
    if edges.src and edges.dst:
        return edges.src, edges.dst
    return next((pair for pair in END_PAIRS if set(pair) <= {plain(name) for name in columns}), None)
