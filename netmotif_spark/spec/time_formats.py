"""The `time_format` key: a unit for counts from 1970, a strftime layout, or one of Spark's patterns."""

import re
from typing import NamedTuple

MICROSECONDS_IN = {"seconds": 10**6, "milliseconds": 10**3, "microseconds": 1, "nanoseconds": 1e-3}
ZONE_NAME = " z"  # At a pattern's end. Java would guess what BST means, so the reader looks it up itself.
ONE_OR_TWO_DIGITS = r"(\d\d?)"
# For each code: what strftime writes, and Spark's letters for it
STRFTIME = {
    "Y": (r"(\d{4})", "yyyy"),
    "y": (r"(\d\d)", "yy"),
    "m": (ONE_OR_TWO_DIGITS, "M"),
    "d": (ONE_OR_TWO_DIGITS, "d"),
    "e": (f" ?{ONE_OR_TWO_DIGITS}", "d"),
    "j": (r"(\d{3})", "DDD"),
    "b": (r"([a-z]+)", "MMM"),
    "B": (r"([a-z]+)", "MMMM"),
    "a": (r"[a-z]{3}", ""),
    "A": (r"[a-z]+day", ""),
    "H": (ONE_OR_TWO_DIGITS, "H"),
    "I": (ONE_OR_TWO_DIGITS, "h"),
    "M": (r"(\d\d)", "mm"),
    "S": (r"(\d\d)", "ss"),
    "f": (r"(\d{1,9})", "SSSSSSSSS"),
    "p": (r"([ap]m)", "a"),
    "z": (r"(Z|[+-][\d:]+|)", "[XXX][XX][X]"),
    "Z": (r"(\S+)", "z"),
    "%": ("%", ""),
}
EXAMPLE = "such as '%d/%m/%Y %H:%M', or a unit such as milliseconds"


def spark_pattern(time_format: str) -> str:
    """Raises `ValueError` for a layout that would be read as another time than its author meant."""
    pattern = strftime_layout(time_format).pattern if "%" in time_format else time_format
    letters = set(re.sub(r"'[^']*'", "", pattern.removesuffix(ZONE_NAME)))
    has_day = "D" in letters if "M" not in letters else "d" in letters
    if "y" not in letters or not has_day:
        raise ValueError(f"needs a year, a month and a day. Give a layout {EXAMPLE}")
    if "h" in letters and "a" not in letters:
        raise ValueError("has a 12-hour clock without AM or PM. Add %p, or use %H")
    if "z" in letters:
        raise ValueError("can have a zone's name only at its end, after a space")
    return pattern


class StrftimeLayout(NamedTuple):
    """Spark's patterns cannot say all that strftime's can, so a time's fields are first set apart."""

    regex: str  # With a group for each field
    fields: str  # The replacement that lists them
    pattern: str  # Spark's, for that list


def strftime_layout(layout: str) -> StrftimeLayout:
    """Raises `ValueError` for a code that it does not know."""
    layout = layout.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    # With no mark between two numbers, only their widths tell them apart.
    is_packed = re.search(r"%[YymdeHI]%[YymdeHIM]", layout) is not None
    regex = ""
    letters: list[str] = []
    for piece in re.findall(r"%-?.|[^%]+", layout):
        if not piece.startswith("%"):
            regex += re.escape(piece)
            continue
        if piece[-1] not in STRFTIME:
            raise ValueError(f"cannot use {piece}. Use {', '.join(f'%{code}' for code in STRFTIME)}")
        written, own_letters = STRFTIME[piece[-1]]
        regex += r"(\d\d)" if is_packed and written == ONE_OR_TWO_DIGITS else written
        letters += filter(None, [own_letters])
    if re.fullmatch(r"(%[YymdjHMS])+", layout):
        regex += r"(?:\.0+)?"  # A column with gaps may have made floats of its digits.
    groups = [f"${number}" for number in range(1, len(letters) + 1)]
    # The # keeps text that does not fit the layout from passing for a list of fields.
    return StrftimeLayout(f"(?i)^{regex}$", f"#{' '.join(groups)}", f"'#'{' '.join(letters)}")
