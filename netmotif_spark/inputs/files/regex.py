"""Regular expressions that mean the same to Java's engine and to Rust's, which is Sail's.

A pattern may hold no lookaround and no backreference, and a group's number may not run into a word in a
replacement: name the group, as in `${word}`. A possessive quantifier may only be there for speed.
"""

import re

from pyspark.sql import Column
from pyspark.sql import functions as F

# To Java these are ASCII, and to Rust any script's. Both take a class within a class as their union.
ASCII_CLASSES = {"d": "0-9", "w": "0-9A-Za-z_", "s": r" \t\n\x0B\f\r"}


def portable(pattern: str) -> str:
    """Spells out `\\d`, `\\w`, `\\s` and their opposites in a pattern."""

    def spelled(escape: re.Match[str]) -> str:
        members = ASCII_CLASSES.get(escape[1].lower())
        return f"[{'^' * escape[1].isupper()}{members}]" if members else escape[0]

    return re.sub(r"\\(.)", spelled, pattern)


def literally(text: str) -> str:
    """A pattern for just this text, inside a class or outside."""
    return "".join(rf"\x{{{ord(character):x}}}" for character in text)


def matches(text: Column, pattern: str) -> Column:
    """Anywhere in the text."""
    return text.rlike(portable(pattern))


def replaced(text: Column, pattern: str, replacement: str) -> Column:
    """Every match."""
    return F.regexp_replace(text, portable(pattern), replacement)


def extracted(text: Column, pattern: str, group: int) -> Column:
    """Gives a group of the first match. Empty if there is none."""
    return F.regexp_extract(text, portable(pattern), group)


def all_extracted(text: Column, pattern: str, group: int) -> Column:
    """Gives a group of every match, none of which may be empty."""
    return F.regexp_extract_all(text, F.lit(portable(pattern)), group)
