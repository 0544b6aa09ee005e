"""Recognises graph files that are not edge lists, but whose lines could pass for edges."""

import re
from collections.abc import Sequence

from netmotif_spark.common.errors import InputError

SIGNATURES = {
    "Pajek": r"^\s*\*(vertices|network|arcs|edges)\b",
    "GML": r"^\s*graph\s*\[",
    "XML, such as GraphML or GEXF": r"\A\s*<(\?xml|graphml|gexf)",
    "DOT": r"^\s*(strict\s+)?(di)?graph\b[^\n,;]*\s*\{",
    "DIMACS": r"^p\s+(edge|col|sp|max|min)\s+\d+\s+\d+",
    "UCINET DL": r"\A\s*dl[\s,]+n\s*=",
    "GDF": r"^nodedef>",
    "LEDA": r"\A\s*LEDA\.GRAPH",
    "a dense Matrix Market": r"\A%%MatrixMarket\s+matrix\s+array",
    "Trivial Graph Format": r"\A(\w+( [^\n]*)?\n)+#\s*\n\w+ \w+",
    # A line that names a vertex, and under it a line for each neighbour.
    "LGL": r"\A(# \S+\n(\w\S*( [-\d.e]+)?\n)*){2}# \S+\n",
}
AS_EDGE_LIST = "Export an edge list, with one pair of ids a line: networkx and igraph call it write_edgelist."
AS_ADJACENCY = (
    "If each line is a user followed by their friends, set `format: adjacency`. "
    "Otherwise give one pair of ids a line."
)


def refuse_other_formats(path: str, text: str) -> None:
    """Names a graph format that is no edge list, from a file's first text."""
    start = text[:50_000].replace("\r\n", "\n")
    for name, signature in SIGNATURES.items():
        if re.search(signature, start, re.IGNORECASE | re.MULTILINE) and (name != "LGL" or _is_lgl(start)):
            raise InputError(f"{path} is in {name} format, and not all its lines are edges. {AS_EDGE_LIST}")


def _is_lgl(text: str) -> bool:
    """Its marked lines go on among the others, where comments stand at the top."""
    return len(re.findall(r"(?m)^\w.*\n# \S+$", text)) >= 2


def refuse_uneven(path: str, rows: Sequence[Sequence[str]], header_width: int | None) -> None:
    """Rows of uneven length are no edge list, unless what varies is plainly not ids."""
    widths = {_width(row) for row in rows}
    extra = [cell for row in rows for cell in row[header_width or 2 : _width(row)]]
    shapes = {_shape(cell) for row in rows for cell in row[:2]}
    if len(widths) > 1 and extra and sum(_shape(cell) in shapes for cell in extra) > len(extra) / 2:
        sizes = f"{min(widths)} to {max(widths)} cells"
        raise InputError(
            f"{path} has rows of {sizes}, like an adjacency list, so it is no edge list. {AS_ADJACENCY}"
        )


def _width(row: Sequence[str]) -> int:
    """Up to its last filled cell, before any comment or networkx's dictionary of attributes."""
    stop = next((at for at, cell in enumerate(row) if at >= 2 and cell.startswith(("#", "{"))), len(row))
    return max((at + 1 for at, cell in enumerate(row[:stop]) if cell), default=0)


def _shape(cell: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", cell))
