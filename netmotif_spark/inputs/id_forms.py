"""What the units' ids look like, so that an id which is written another way can be told from a
non-participant's.
"""

import os
import re
import string
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.inputs.files.regex import literally, matches, replaced

SAMPLED_IDS = 1000
# What loggers write for a user who has not signed in
NO_ONE = (
    r"(?i)^(-1|[0-]+|undefined|anonymous|anon|guest|unknown|null|none|nil|nan|\(not set\)|\[object Object\]|"
    r")$"
)
CLASSES = ("0-9", "a-z", "A-Z", r"\x{80}-\x{10FFFF}")
SEPARATORS = ",;| \t"


def some_ids(frame: DataFrame) -> list[str]:
    """The same ones whatever the order of the rows."""
    ids = frame.select(F.col("id").cast("string").alias("id")).dropna().distinct()
    return [row.id for row in ids.orderBy(F.xxhash64("id")).limit(SAMPLED_IDS).collect()]


@dataclass(frozen=True)
class IdForm:
    """From a sample of the units' ids."""

    sample: list[str]

    @property
    def pattern(self) -> str:
        """Their common prefix, their kinds of character, their length, and whether zeros pad them."""
        prefix = re.sub(r"\d.*", "", os.path.commonprefix(self.sample), flags=re.DOTALL)
        rests = [text[len(prefix) :] for text in self.sample]
        characters = set("".join(rests))
        tests = (str.isdigit, str.islower, str.isupper)
        used = [any(character.isascii() and test(character) for character in characters) for test in tests]
        used.append(not all(character.isascii() for character in characters))
        allowed = "".join(it for it, is_used in zip(CLASSES, used, strict=True) if is_used)
        allowed += literally(
            "".join(
                sorted(
                    character for character in characters if character.isascii() and not character.isalnum()
                )
            )
        )
        lengths = set(map(len, rests))
        # Numbers grow by a digit as users sign up.
        is_fixed = len(lengths) == 1 and not all(rest.isdigit() for rest in rests)
        least, most = (max(lengths),) * 2 if is_fixed else (1, max(lengths) + 1)
        if not allowed:  # There is only one id.
            return literally(prefix)
        if any(re.match(r"0.", rest) for rest in rests) or not used[0]:
            return f"{literally(prefix)}[{allowed}]{{{least},{most}}}"
        forms = [f"[{allowed}&&[^0]][{allowed}]{{{least - 1},{most - 1}}}", *["0"] * (least == 1)]
        return f"{literally(prefix)}(?:{'|'.join(forms)})"

    @property
    def separators(self) -> str:
        """The characters that could stand between two ids, since no id holds them."""
        return "".join(mark for mark in SEPARATORS if not any(mark in own for own in self.sample))

    def is_odd(self, text: Column) -> Column:
        """Whether an id is of a form that no unit's has."""
        return ~matches(text, f"^{self.pattern}$")

    def lists_several(self, text: Column) -> Column:
        """Whether a cell holds a list of such ids, as `12;57`, `{12,57}` or `[12]` do."""
        marks = literally(self.separators)
        if not marks:
            return F.lit(False)
        one = rf"""["']?{self.pattern}["']?"""
        return matches(
            text, rf"^(?:[\[{{(] *{one} *[\]}})]|[\[{{(]? *{one}(?:[{marks}]+{one})+[{marks}]*[\]}})]?)$"
        )


def bare(text: Column) -> Column:
    """An id without what differs between two ways to write it: case, a prefix, punctuation and padding."""
    unprefixed = replaced(F.lower(text), r"^[a-z]+(\d+)$|^[a-z_]+[:_|/#]+|^[g-z][a-z]*-", "$1")
    return replaced(replaced(unprefixed, f"[{literally(string.punctuation)}\\s]", ""), r"^0+(.)", "$1")


def _form(text: str) -> str:
    """Its letters' case and its punctuation, and any zeros that pad it."""
    if re.fullmatch(r"[0-9a-f-]{16,}|[0-9A-F-]{16,}", text) and not text.isdigit():
        return re.sub("[^-]", "x" if text == text.lower() else "X", text)
    text = re.sub(r"(?<!\d)0\d+", "0", re.sub(r"(?<!\d)[1-9]\d*|(?<!\d)0(?!\d)", "1", text))
    return re.sub("[A-Z]+", "A", re.sub("[a-z]+", "a", text))


def unlike(non_participants: list[str], units: list[str]) -> list[str]:
    """The non-participants' ids that no unit's resembles. A number may be a digit longer or shorter."""
    forms = {(_form(text), len(text) + more) for text in units for more in (-1, 0, 1)}
    lowered = {text.lower() for text in units}
    return [
        text for text in non_participants if (_form(text), len(text)) not in forms or text.lower() in lowered
    ]
