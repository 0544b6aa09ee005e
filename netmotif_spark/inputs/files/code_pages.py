"""Works out the code page of text that is not Unicode."""

import re
import unicodedata
from collections.abc import Sequence

from charset_normalizer import from_bytes

WESTERN = "cp1252"
# Windows' own, which is what Excel and most exports use.
CANDIDATES = ("cp1251", "gbk", "cp932", "cp949", "big5", "cp1253", "cp1255", "cp1256", "cp874")
SAMPLE_BYTES = 2000
# A first consonant that is not doubled, a vowel, and one of the six usual last consonants or none.
COMMON_SYLLABLE = re.compile(
    "[\u1100\u1102\u1103\u1105-\u1107\u1109\u110b\u110c\u110e-\u1112].[\u11a8\u11ab\u11af\u11b7\u11b8\u11bc]?"
)


def detect(data: bytes, known: Sequence[str], likely: str | None = None) -> str:
    """`known` are names that the text should hold, and `likely` is the code page of a sister file."""
    cells = re.findall(rb"[^,;\t\"\r\n]*[\x80-\xff][^,;\t\"\r\n]*", data[: data.rfind(b"\n") + 1] or data)
    # Only these cells say anything, and the numbers around them would drown them.
    text = b" ".join(dict.fromkeys(cells)) + b" "
    readings = {
        page: reading
        for page in (*filter(None, [likely]), WESTERN, "cp1250", *CANDIDATES)
        if (reading := _read(text, page))
    }
    for page, reading in readings.items():
        if page == likely or any(
            not name.isascii() and name.casefold() in reading.casefold() for name in known
        ):
            return page
    if _looks_latin(text) and not _has_double_bytes(readings):
        return next((page for page in (WESTERN, "cp1250") if page in readings), WESTERN)
    pages = [
        page for page in CANDIDATES if page in readings and (page != "cp949" or _looks_korean(readings[page]))
    ]
    best = from_bytes(text * (1 + SAMPLE_BYTES // len(text)), cp_isolation=pages).best() if pages else None
    return best.encoding if best else next(iter(pages), WESTERN)


def _read(text: bytes, page: str) -> str | None:
    try:
        return text.decode(page)
    except UnicodeDecodeError:
        return None


def _looks_latin(text: bytes) -> bool:
    """Accents and signs stand alone among ASCII letters, where other scripts fill whole words."""
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", text)]
    letters = len(re.findall(rb"[A-Za-z]", text))
    return max(runs, default=0) <= 1 or (
        max(runs) <= 3 and letters > sum(runs) and sum(runs) < 1.7 * len(runs)
    )


def _has_double_bytes(readings: dict[str, str]) -> bool:
    """Japanese pairs each high byte with what may be an ASCII letter, and then leaves none over."""
    japanese = readings.get("cp932", "")
    return bool(re.search("[\u3040-\u30ff\u4e00-\u9fff]{2}", japanese)) and not re.search(
        "[A-Za-z]", japanese
    )


def _looks_korean(text: str) -> bool:
    """Chinese bytes decode as Korean too, but then as Hanja and as syllables that are seldom used."""
    letters = [unicodedata.normalize("NFD", letter) for letter in text if not letter.isascii()]
    usual = sum(bool(COMMON_SYLLABLE.fullmatch(letter)) for letter in letters)
    return usual >= 0.75 * len(letters)
