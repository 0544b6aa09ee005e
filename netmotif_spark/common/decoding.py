"""Bytes as text. Unicode shows in a file's first bytes. A code page does not, so the spec must name it."""

import codecs
import json

from netmotif_spark.common.errors import InputError


def encoding_of(data: bytes, declared: str | None = None) -> str:
    """The name of a codec. A byte order mark wins over the spec, whose key may be meant for other files."""
    shown = json.detect_encoding(data)
    return (declared or shown) if shown == "utf-8" else shown


def decoded(path: object, data: bytes, encoding: str, fix: str, is_whole: bool = True) -> str:
    """Without a byte order mark, or the mark with which DOS ends a file."""
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=is_whole)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        name = encoding.removesuffix("-sig").upper()
        raise InputError(f"{path}, line {line}: the text is not {name}. {fix}") from None
    return text.lstrip("\ufeff").rstrip("\x1a")
