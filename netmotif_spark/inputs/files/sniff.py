"""Works out a text file's delimiter and header from its first bytes."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from netmotif_spark.common.decoding import decoded, encoding_of
from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.graph_files import refuse_other_formats, refuse_uneven
from netmotif_spark.inputs.files.line_limit import MAX_LINE_BYTES
from netmotif_spark.inputs.files.listing import Sample
from netmotif_spark.inputs.files.names import plain
from netmotif_spark.spec.data import Source

DELIMITERS = ("\x01", "\t", ";", ",", "|", " ")  # Hive's own comes first.
SNIFFED_RECORDS = 300  # For the delimiter
SPLIT_RECORDS = 5000  # For the header
MAX_MULTILINE_ROW = 1 << 17  # Characters. A longer row with line breaks is taken for an unclosed quote.
SET_THE_ENCODING = "Save it as UTF-8, or set `encoding`, such as cp1252 for Excel in Western languages."
COMMENT = re.compile(r"\s*[#%]")
NUMBER = re.compile(r"[-+]?(\d[\d.,]*|\.\d+)([eE][-+]?\d+)?")
HEADER_WORDS = re.compile(
    r"(src|dst|source|target|dest|destination|from|to|id|uid|node|vertex|user|friend|member|ego|alter|"
    r"follower|followee|following|sender|receiver|recipient|neighbou?r|person|start|end|left|right|head|tail|name)+[12ab]?"
)


# The module's one limit is 128 KB a cell, and a line is one cell under any delimiter but its own.
csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))


class NoRows(InputError):
    """A fault in a lone file, but ordinary in one part of many."""

    def __init__(self, path: str) -> None:
        super().__init__(f"{path} holds no rows. Check the export that made it.")


class Row(NamedTuple):
    record: str  # As it is written
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    encoding: str
    compression: str | None
    delimiter: str
    columns: tuple[str, ...]
    header: str | None  # The line itself, which part files and joined files repeat.
    skipped: tuple[str, ...]  # Lines above the table.
    multiline: bool
    comments: bool  # Whether a line that starts with # or % is one.
    uncertain: bool = False  # The first line could be a header or an edge.
    width: int = 0  # Of its longest sampled row


def text_of(path: str, sample: Sample, source: Source) -> tuple[str, str]:
    """A sample's encoding, and its text."""
    encoding = encoding_of(sample.data, source.encoding)
    text = decoded(path, sample.data, encoding, SET_THE_ENCODING, sample.whole)
    if "\x00" in text:
        raise InputError(
            f"{path} is not a text file. Give CSV, JSON Lines, Parquet or Delta, or set `encoding`."
        )
    return encoding, text


def cannot_be_split(path: str, error: csv.Error) -> InputError:
    """The refusal of a file that Python's parser gave up on."""
    return InputError(f"{path}: cannot be split into columns ({error}). Look for an unclosed quote.")


def well_quoted(delimiter: str) -> str:
    """The pattern, for Python and for Java, of a line whose quotes are all in the usual form."""
    mark = f"\\x{ord(delimiter):02x}" if ord(delimiter) < 256 else re.escape(delimiter)
    cell = rf'(?: *"(?:[^"]++|"")*+" *?|[^"{mark}]*+)'
    return rf"^{cell}(?:{mark}{cell})*\s*$"


def unescaped(line: str, delimiter: str) -> str:
    """Spark and R write a quote inside a cell with a backslash, where others double it."""
    if '\\"' not in line or re.match(well_quoted(delimiter), line):
        return line
    return re.sub(r'\\(["\\])', lambda found: '""' if found[1] == '"' else "\\", line)


def records(lines: Iterator[str], delimiter: str) -> Iterator[str]:
    """Lines, joined again where a quoted field holds a line break."""
    taken: list[str] = []

    def watched() -> Iterator[str]:
        length = 0
        for line in lines:
            length = length + len(line) if taken else 0
            if length > MAX_MULTILINE_ROW:
                raise csv.Error(
                    f"a row with line breaks passes the limit of {MAX_MULTILINE_ROW:,} characters"
                )
            taken.append(line)
            yield "\n" if len(taken) == 1 and line.startswith(("# ", "% ")) else unescaped(line, delimiter)

    for _ in csv.reader(watched(), delimiter=delimiter, skipinitialspace=delimiter != " "):
        yield "".join(taken).rstrip("\r\n")
        taken.clear()


def split(record: str, delimiter: str) -> list[str]:
    """Splits a record into its cells, without their quotes and the space around them."""
    text = re.sub(r"[ \t]+", " ", record.strip()) if delimiter == " " else record
    cells = next(csv.reader([unescaped(text, delimiter)], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("\ufeff\u200b") for cell in cells]


def sniff(path: str, sample: Sample, source: Source, wanted: Sequence[str], is_edge_list: bool) -> Dialect:
    """How to read a delimited file. `wanted` are the columns that the spec names, which reveal the header."""
    encoding, text = text_of(path, sample, source)
    if is_edge_list:
        refuse_other_formats(path, text)
    try:
        delimiter, sampled, rows = _split_text(text, sample.whole, source, wanted)
        top = _top_of_table(path, text, rows, wanted, is_edge_list)
        first_record, first_cells = rows[top]
        if _is_commented_header(first_record, delimiter, wanted):
            first_cells = split(first_record.lstrip("#% \t"), delimiter)
    except csv.Error as error:
        raise cannot_be_split(path, error) from None
    except NoRows:
        if sample.whole:
            raise
        raise InputError(
            f"{path} has no row in its first {len(sample.data):,} bytes. Check that it is whole, and remove "
            "the blank lines or comments at its top."
        ) from None
    below = rows[top + 1 :]
    body = [cells for record, cells in below if record != first_record and not COMMENT.match(record)]

    is_header = source.header
    if is_header is None:
        is_header = _is_header(first_cells, body, wanted) if is_edge_list else True
    width = max(len(cells) for cells in [first_cells, *body])
    if is_header:
        columns = ["", *first_cells] if _has_row_names(first_cells, body) else first_cells
    else:
        columns = [str(at + 1) for at in range(width)]
        body = [first_cells, *body]
    if is_edge_list and source.format != "adjacency":
        refuse_uneven(path, body, len(columns) if is_header else None)
    return Dialect(
        encoding=encoding,
        compression=sample.compression,
        delimiter=delimiter,
        columns=tuple(columns),
        header=first_record if is_header else None,
        skipped=tuple(row.record for row in rows[:top]),
        multiline=source.multiline or any("\n" in record or "\r" in record for record in sampled),
        comments=not _hash_starts_ids(below),
        uncertain=is_header is None,
        width=width if is_edge_list else 0,
    )


def _split_text(
    text: str, is_whole: bool, source: Source, wanted: Sequence[str]
) -> tuple[str, list[str], list[Row]]:
    """The delimiter, all the records, and the first of them that are not blank as rows."""
    lines = io.StringIO(text, newline="").readlines()
    if not is_whole:  # The sample may end in the middle of a line.
        lines = lines[:-1]
    delimiter = source.delimiter or _delimiter(lines[:SNIFFED_RECORDS], wanted)
    sampled = list(records(iter(lines), delimiter))
    rows = [Row(record, split(record, delimiter)) for record in sampled[:SPLIT_RECORDS]]
    return delimiter, sampled, [row for row in rows if any(row.cells)]


def _top_of_table(path: str, text: str, rows: list[Row], wanted: Sequence[str], is_edge_list: bool) -> int:
    """The place of the header, or of the first edge if there is none."""
    top = _first_row(rows, wanted, is_edge_list)
    if top is not None and is_edge_list and text.startswith("%%MatrixMarket"):
        top += 1  # That line gives the matrix's size.
    if top is None or top == len(rows):
        raise NoRows(path)
    if is_edge_list and top and _is_unit_row(rows[top].cells, rows[top - 1]):
        raise InputError(
            f"{path}: the line {rows[top].record!r:.60} under the header is neither a header nor an edge. "
            "If it gives the columns' units or types, delete it."
        )
    return top


def _has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """R writes each row's name first, and no heading for it."""
    one_more = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    return len(rows) > 1 and one_more and len({row[0] for row in rows}) == len(rows)


def _is_unit_row(cells: list[str], above: Row) -> bool:
    """As in `-,-` or `[id],[id]`, under a line of names."""
    names_above = len(above.cells) == len(cells) and all(above.cells[:2]) and not COMMENT.match(above.record)
    no_names = len(set(cells[:2])) == 1 or not all(re.match(r"\w", cell) for cell in cells[:2])
    return (
        names_above
        and no_names
        and not any(NUMBER.fullmatch(cell) for cell in (*cells[:2], *above.cells[:2]))
    )


def _delimiter(lines: list[str], wanted: Sequence[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else ""):
        return declared[1]
    data = [line for line in lines if line.strip() and not COMMENT.match(line)] or lines
    names = {plain(name) for name in wanted}

    def fitness(delimiter: str) -> tuple[int, bool]:
        rows = [split(record, delimiter) for record in records(iter(data), delimiter)]
        named = max(
            (len(names & {plain(cell) for cell in row}) for row in rows[:30] if len(row) > 1), default=0
        )
        return named, sum(len(row) > 1 for row in rows[-50:]) > 0.6 * len(rows[-50:])

    # Ties go to the earlier one: a comma beside semicolons is a decimal mark.
    return max(DELIMITERS, key=fitness)


def _is_commented_header(record: str, delimiter: str, wanted: Sequence[str]) -> bool:
    cells = {plain(cell) for cell in split(record.lstrip("#% \t"), delimiter)}
    return bool(COMMENT.match(record)) and len(wanted) > 1 and {plain(name) for name in wanted} <= cells


def _hash_starts_ids(rows: list[Row]) -> bool:
    """As in hashtags or #123: a line shaped like data, with no space after the mark."""
    usual = Counter(len(cells) for _, cells in rows).most_common(1)
    marked = [
        cells for record, cells in rows if re.match(r"[#%][^\s#%]", record) and len(cells) == usual[0][0]
    ]
    elsewhere = {cell for _, cells in rows for cell in cells[1:2]}
    return len(marked) > len(rows) / 2 or any(cells[0] in elsewhere for cells in marked)


def _first_row(rows: list[Row], wanted: Sequence[str], is_edge_list: bool) -> int | None:
    """The header, or the first edge: whatever stands above it is a title or a comment."""
    names = {plain(name) for name in wanted}
    named = [len(names & {plain(cell.lstrip("#%")) for cell in cells}) for _, cells in rows[:100]]
    if max(named, default=0) >= 2 and not all(name.isdigit() for name in names):
        return named.index(max(named))
    comments = not _hash_starts_ids(rows)
    data = [at for at, (record, _) in enumerate(rows) if not (comments and COMMENT.match(record))]
    if not data:
        return None
    filled = {at: sum(map(bool, rows[at].cells)) for at in data}
    usual = Counter(filled.values()).most_common(1)[0][0]
    body = [at for at in data if all(NUMBER.fullmatch(cell) for cell in rows[at].cells[:2])]
    if is_edge_list and len(body) > len(data) / 2:
        # Among numeric ids, only the last line of words above them can be the header.
        above = [at for at in data if at < body[0]]
        holds_id = [
            at for at in above if any(NUMBER.fullmatch(c) for c in rows[at].cells[:2]) and filled[at] >= usual
        ]
        headers = [at for at in above[-1:] if 2 <= filled[at] <= len(rows[body[0]].cells)]
        return (holds_id + headers + body)[0]
    return next(at for at in data if filled[at] >= (min(usual, 2) if is_edge_list else 0.6 * usual))


def _is_header(first: list[str], rest: list[list[str]], wanted: Sequence[str]) -> bool | None:
    """Whether an edge list's first line is a header, or None if nothing shows."""
    if any(plain(name) in map(plain, first) for name in wanted if not name.isdigit()):
        return True
    ids = {cell for row in rest for cell in row[:2]}
    if first[0] == "" and len(first) > 2 and [row[0] for row in rest[:2]] in (["0", "1"], ["1", "2"]):
        return True
    if any(cell in ids for cell in first[:2] if cell) or any(NUMBER.fullmatch(cell) for cell in first[:2]):
        return False
    for column, cell in enumerate(first):
        below = [row[column] for row in rest if len(row) > column and row[column]]
        if cell and below and sum(bool(NUMBER.fullmatch(value)) for value in below) > 0.8 * len(below):
            return not NUMBER.fullmatch(cell)
    if _shape(first[0]) in map(_shape, ids) and re.search(r"\d", first[0]):
        return False
    return True if all(HEADER_WORDS.fullmatch(plain(cell)) for cell in first[:2]) else None


def _shape(value: str) -> str:
    """What ids of one form have in common: `u12` and `u7` both give `u0`."""
    is_hex = re.fullmatch(r"[0-9a-fA-F-]{16,}", value)
    return re.sub(r"[^-]", "x", value) if is_hex else re.sub(r"\d+", "0", value)
