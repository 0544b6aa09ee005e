"""Chooses an edge list's two ends when the spec does not name them, and checks them against the data."""

from dataclasses import dataclass
from itertools import combinations

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inputs.files.names import data_columns, missing_columns, named_ends
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.spec.data import Edges

COLUMNS_COMPARED = 6
LEAST_ROWS = 20
UNIQUE = 0.93  # Distinct values per row. They are counted to about 2%.
SHARED = 0.5  # Of the larger column's values, for two columns to hold the same kind of id
EDGES_PER_USER = 2.5  # More rows than this per id, and a row cannot be a user
ID_TYPES = T.StringType | T.NumericType | T.BinaryType


@dataclass(frozen=True)
class Ends:
    src: str
    dst: str
    note: str | None = None


def choose_ends(table: Table, options: Edges) -> Ends:
    """The two columns that hold an edge's ends. A doubtful choice is refused."""
    if options.src and options.dst:
        return Ends(options.src, options.dst)
    usable = data_columns(table.columns)
    if len(usable) < 2:
        raise InputError(
            f"{table.label}: an edge list needs two columns of ids, but this has "
            f"{examples(usable) or 'none'}. "
            "Set `delimiter` if they are separated by an unusual character."
        )
    src, dst = named_ends(options, table.columns) or _by_content(table, usable)
    return Ends(src, dst, f"{table.label}: the edges' ends are the columns {src!r} and {dst!r}.")


def _by_content(table: Table, usable: list[str]) -> tuple[str, str]:
    """The first two, unless the data say that one of them is something else."""
    first = usable[0], usable[1]
    table.require(first)
    others = [name for name in usable[2:] if not missing_columns([name], table.columns)]
    names = [*first, *(name for name in others if isinstance(table.type_of(name), ID_TYPES))][
        :COLUMNS_COMPARED
    ]
    if len(names) == 2 or (profile := Profile(table, names)).rows < LEAST_ROWS:
        return first
    alike = [pair for pair in combinations(names, 2) if profile.shared(*pair) > SHARED]
    per_row = [name for name in first if profile.distinct[name] > UNIQUE * profile.rows]
    rivals = [pair for pair in alike if not set(pair) & set(per_row)]
    counters = [name for name in per_row if profile.counts_rows(name)]
    varied = [
        name
        for name in names
        if name not in per_row and profile.whole[name] and profile.distinct[name] > LEAST_ROWS
    ]
    if (
        per_row
        and len(rivals) == 1
        and profile.rows > EDGES_PER_USER * max(profile.distinct[name] for name in rivals[0])
    ):
        return rivals[0]
    if (per_row and rivals) or (counters and len(varied) > 1):
        doubt = (
            f"{per_row[0]!r} differs in every row, so it may number the rows, or be a user with friends "
            "in several columns"
        )
    elif first not in alike and rivals:
        doubt = (
            f"{first[0]!r} and {first[1]!r} hold different kinds of values, while {rivals[0][0]!r} and "
            f"{rivals[0][1]!r} hold the same"
        )
    else:
        return first
    raise InputError(
        f"{table.label}: it is not clear which columns are the edges' ends: {doubt}. "
        f"Name them with `edges.src` and `edges.dst`, from {examples(usable, 10)}, or keep just those two."
    )


class Profile:
    """One scan of the candidate columns."""

    def __init__(self, table: Table, names: list[str]) -> None:
        cells = table.frame.select(*(table.identifier(name).alias(f"v{at}") for at, name in enumerate(names)))
        place = {name: f"v{at}" for at, name in enumerate(names)}

        def numbers(name: str) -> Column:
            whole = F.col(place[name]).try_cast("long")
            return F.struct(F.count(whole), F.min(whole), F.max(whole))

        sketches = {name: F.hll_sketch_agg(F.xxhash64(place[name])) for name in names}
        pairs = list(combinations(names, 2))
        unions = (F.hll_sketch_estimate(F.hll_union(sketches[a], sketches[b])) for a, b in pairs)
        aggregates = (
            F.array(*map(F.hll_sketch_estimate, sketches.values())),
            F.array(*unions),
            F.array(*map(numbers, names)),
        )
        self.rows, distinct, either, wholes = cells.agg(F.count("*"), *aggregates).collect()[0]
        self.distinct = dict(zip(names, distinct, strict=True))
        self.either = dict(zip(pairs, either, strict=True))
        self.whole = {
            name: (low, high) if count == self.rows else None
            for name, (count, low, high) in zip(names, wholes, strict=True)
        }

    def shared(self, first: str, second: str) -> float:
        """How much two columns' values overlap, as the ends of edges do."""
        both = self.distinct[first] + self.distinct[second] - self.either[first, second]
        largest = max(self.distinct[first], self.distinct[second])
        return both / largest if largest > LEAST_ROWS else 0.0  # Two columns of flags share their values too.

    def counts_rows(self, name: str) -> bool:
        """Whether the column could be the rows' own numbers."""
        span = self.whole[name]
        return span is not None and span[1] - span[0] + 1 == self.rows
