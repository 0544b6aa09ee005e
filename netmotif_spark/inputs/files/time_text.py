"""Times written as text or as numbers. A form with one meaning is read, and any other is refused by name."""

import re
from collections.abc import Callable
from datetime import datetime
from functools import cache
from zoneinfo import ZoneInfo

from pyspark.sql import Column
from pyspark.sql import functions as F

from netmotif_spark.inputs.files.regex import extracted, matches, replaced
from netmotif_spark.spec.time_formats import MICROSECONDS_IN, ZONE_NAME, spark_pattern, strftime_layout

# What Spark's own cast reads rightly, and quickly
ISO = r"^\d{4}-\d\d?(-\d\d?([ T]\d\d?(:\d\d?(:\d\d?(\.\d*)? ?(Z|UTC|[+-]\d\d?(:?\d\d)?)?)?)?)?)?$"
MONTH_AND_DAY = r"(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])"
DATE_DIGITS = rf"(?:19[7-9]|20\d)\d{MONTH_AND_DAY}"
HOUR_DIGITS = r"(?:[01]\d|2[0-3])"
PACKED = rf"^{DATE_DIGITS}({HOUR_DIGITS}[0-5]\d([0-5]\d(\d{{3}})?)?)?$"
DAY_AND_HOUR = rf"^20[0-3]\d{MONTH_AND_DAY}{HOUR_DIGITS}$"  # Also a count of seconds, in the 2030s
SHORT_YEAR = rf"^[2-4]\d{MONTH_AND_DAY}{HOUR_DIGITS}[0-5]\d$"  # Likewise, from 2033 on
# Seconds from 1970 that a count may stand for. The ranges of the units do not overlap. They begin in 1990,
# since a date without its marks, such as 260701020000, would pass for an earlier count.
EARLIEST = {
    **dict.fromkeys(("seconds", "milliseconds", "microseconds"), 631_152_000),
    "nanoseconds": 946_684_800,
}
LATEST = 4_102_444_800  # The year 2100

A_CENTURY = 36_525 * 86_400 * 10**6  # In microseconds, if it holds the year 2000
# Hours east of UTC. Each of these has one meaning in the world, unlike BST, CST, IST or PST.
ABBREVIATIONS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "NZST": 12, "NZDT": 13},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
}
MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
WEEKDAY = "(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
CLOCK = r"\d:\d\d(?::\d\d(?:\.\d+)?)?(?: [AP]M)?"
# In order, these bring a spelling to `CANONICAL`, with its zone still at the end.
RESPELLINGS = (
    (rf"(?i)^{WEEKDAY}\.?,? +| *\({WEEKDAY}\)|(\d)(?:st|nd|rd|th)\b", "$1"),
    # A name in brackets is the zone, unless one stands before it.
    (r"(:\d\d[^(\[]*?(?:[+-]\d\d?(?::?\d\d)?|Z|UTC|GMT)) *(\(.*\)|\[.*\])$", "$1"),
    (r" *[(\[](.*)[)\]]$", " $1"),
    (r"(:\d\d),(\d)", "$1.$2"),
    (r"(?i)(?:[,\s\u00a0\u202f]|\bat\b)+|(/\d{4}):", "$1 "),
    (r"(?i)(\d)(?:[T_](\d)|([ap]m)\b)", "$1 $2$3"),
    (r"^(\d{4})(\d\d)(\d\d) ?(\d\d):?(\d\d)", "$1-$2-$3 $4:$5"),
    (r"( \d\d:\d\d)(\d\d)", "$1:$2"),
    (r"^(\d{4})[/.](\d\d?)[/.](\d\d?)", "$1-$2-$3"),
    (r"^(\d\d?)\.(\d\d?)\.(\d{4})", "$3-$2-$1"),
    (rf"(?i)^{MONTH}\.? (\d\d?) (.*:.*) (\d{{4}})$", "$2 $1 $4 $3"),  # As `date` prints it
    (rf"(?i)^{MONTH}\.?[ -](\d\d?)[ -](\d{{4}})", "$2 $1 $3"),
    (rf"(?i)^(\d\d?)[ /-]?{MONTH}\.?[ /-]?(\d{{4}})", "$1 $2 $3"),
    # An offset settles it, whatever name stands beside it.
    (rf"(?i)({CLOCK}) ?(?:GMT|UTC)? ?([+-]\d\d?(?::?\d\d)?)(?: [A-Z]+| [+-]\d+)?$", "$1@$2"),
    (r"(?<sign>@[+-])(?<hour>\d)(?<rest>$|:)", "${sign}0${hour}${rest}"),
    (r"(@[+-]\d\d):?(\d\d)?$", "$1:$2"),
    (r"(?<hours>@[+-]\d\d:)$", "${hours}00"),
    (rf"(?i)({CLOCK}) ?([A-Z][\w/+-]*)$", "$1@$2"),
    (r"(?i)@([AP]M)$", " $1"),  # That was no zone.
)
# An @ marks the zone, or Java would take the offset -07:00 for a time of day.
ANY_ZONE = "[@XXX][@VV]"
CANONICAL = f"[yyyy-M-d][d MMM yyyy][ h:mm[:ss[.SSSSSSSSS]] a][ H:mm[:ss[.SSSSSSSSS]]]{ANY_ZONE}"
# Java would also take a day or an hour of three digits.
CANONICAL_DAY = r"\d{4}-\d\d?-\d\d?|\d\d? [a-z]{3} \d{4}"
CANONICAL_SHAPE = rf"(?i)^(?:{CANONICAL_DAY})(?: \d?{CLOCK}(?:@(?:[+-]\d\d:\d\d|[a-z].*))?)?$"


def time_from_text(text: Column, time_format: str | None, zone: str) -> Column:
    """Null if it is empty or is no time. One with no offset is on the clock of `zone`, the session's."""
    if time_format:
        return _named_once(text, lambda named: _by_format(named, time_format, zone))
    return _named_once(text, lambda named: _by_its_form(named, zone))


def _named_once(value: Column, use: Callable[[Column], Column]) -> Column:
    """`use(value)`. An engine would otherwise plan and compile the value's expression for each mention."""
    return F.get(F.transform(F.array(value), use), 0)


def _by_its_form(text: Column, zone: str) -> Column:
    return (
        F.when(matches(text, ISO), text.try_cast("timestamp"))
        .when(matches(text, r"^[\d.]+([eE]\+?\d+)?$") & ~matches(text, r"\..*\."), time_from_number(text))
        .when(matches(text, r"^\w[^(\[]*\d{3}"), _respelled(text, zone))  # It has a year.
    )


def time_from_number(text: Column) -> Column:
    """A date without its marks, or a count from 1970 in the one unit that makes it a plausible time."""
    count = _as_count(text)
    in_each_unit = (
        F.when(count.between(EARLIEST[unit] * 1e6 / size, LATEST * 1e6 / size), _from_count(count, unit))
        for unit, size in MICROSECONDS_IN.items()
    )
    digits = _as_digits(text)
    marked = replaced(F.rpad(digits, 17, "0"), r"^(.{8})(.{6})", "$1 $2.")
    packed = F.try_to_timestamp(marked, F.lit("yyyyMMdd HHmmss.SSS"))
    is_ambiguous = matches(digits, f"{DAY_AND_HOUR}|{SHORT_YEAR}")
    return F.when(matches(digits, PACKED), packed).when(~is_ambiguous, F.coalesce(*in_each_unit))


def _as_count(text: Column) -> Column:
    """Sail casts no exponent to a decimal. What has one was a double before it was written."""
    as_double = F.when(matches(text, r"^[\d.]+[eE]\+?\d+$"), text.try_cast("double"))
    return F.coalesce(
        text.try_cast("decimal(28,6)"),
        as_double.cast("string").try_cast("decimal(28,6)"),
        as_double.try_cast("long"),
    )


def _as_digits(text: Column) -> Column:
    """A whole number without the `.0` or the exponent that it gains in a column of floats."""
    return replaced(_as_count(text).cast("string"), r"\.0+$", "")


def _from_count(count: Column, unit: str) -> Column:
    micros = count / 1000 if unit == "nanoseconds" else count * MICROSECONDS_IN[unit]
    return F.timestamp_micros(F.floor(micros).try_cast("long"))


def _by_format(text: Column, time_format: str, zone: str) -> Column:
    if time_format in MICROSECONDS_IN:
        return _from_count(_as_count(text), time_format)
    pattern = spark_pattern(time_format)
    letters = re.sub(r"'[^']*'", "", pattern)
    if "%" in time_format:
        layout = strftime_layout(time_format)
        text = replaced(text, layout.regex, layout.fields)
    elif pattern.isalpha():  # It is all digits, so a column with gaps may have made floats of them.
        text = replaced(text, r"\.0+$", "")
    if pattern.endswith(ZONE_NAME):
        text = _with_offset(replaced(text, r" (\S+)$", "@$1"), zone)
        pattern = f"{pattern.removesuffix(ZONE_NAME)}{ANY_ZONE}"
    time = F.try_to_timestamp(text, F.lit(pattern))
    if not re.search("(?<!y)yy(?!y)", letters):
        return time
    # Java puts every year of two digits in this century. As in strftime, 69 to 99 are in the last.
    is_last_century = (F.year(time) >= 2069).cast("int")
    if re.search("[XxZzVO]", letters) or "/" not in zone:  # Its offset is the same in either century.
        return F.timestamp_micros(F.unix_micros(time) - is_last_century * F.lit(A_CENTURY))
    clock = F.unix_micros(F.from_utc_timestamp(time, zone)) - A_CENTURY
    return F.when(is_last_century == 1, F.to_utc_timestamp(F.timestamp_micros(clock), zone)).otherwise(time)


def _respelled(text: Column, zone: str) -> Column:
    for pattern, replacement in RESPELLINGS:
        text = replaced(text, pattern, replacement)
    text = _named_once(text, lambda named: F.when(matches(named, CANONICAL_SHAPE), named))
    return F.try_to_timestamp(_with_offset(text, zone), F.lit(CANONICAL))


def _with_offset(text: Column, zone: str) -> Column:
    """Turns a closing @EDT into @-04:00, and any other abbreviation into null. Java would guess."""
    offsets = _offsets(zone)

    def looked_up(marked: Column) -> Column:
        name = F.upper(extracted(marked, "@([A-Za-z]+)$", 1))
        place = F.array_position(F.split(F.lit(" ".join(offsets)), " "), name).cast("int")
        offset = F.get(F.split(F.lit(" ".join(offsets.values())), " "), place - 1)
        return F.when(name == "", marked).otherwise(F.concat(replaced(marked, "[A-Za-z]+$", ""), offset))

    return _named_once(text, looked_up)


@cache
def _offsets(zone: str) -> dict[str, str]:
    """By abbreviation. Those that the run's own zone uses have that meaning."""
    hours: dict[str, float] = dict(ABBREVIATIONS)
    if "/" in zone:
        for month in (1, 7):
            moment = datetime(datetime.now().year, month, 15, tzinfo=ZoneInfo(zone))
            offset = moment.utcoffset()
            hours[str(moment.tzname())] = offset.total_seconds() / 3600 if offset else 0
    return {
        name: f"{'-' if east < 0 else '+'}{int(abs(east)):02}:{round(abs(east) % 1 * 60):02}"
        for name, east in hours.items()
    }


def why_no_time(text: str, time_format: str | None, zone: str) -> str:
    """The cause and the fix, for a value that could not be read."""
    text = re.sub(r"^(\d+)\.0+$", r"\1", text)
    named = re.search(r"\d ?(?:[AP]M )?[(\[]?([A-Z]{2,5})[)\]]?(?: \d{4})?$", text)
    if named and named[1] not in ("AM", "PM", *_offsets(zone)):
        return (
            f"The abbreviation {named[1]} does not name one zone. Write an offset such as +01:00, or set "
            "`time_zone` to a zone that uses it, or spell it out in `time_format` if it is that zone's clock."
        )
    if time_format:
        return f"It does not fit `time_format`, {time_format!r}. Correct one of them."
    if text.endswith((")", "]")):
        return (
            "What stands in its brackets is no zone. Write an offset such as +01:00, or a name such as "
            "Europe/Paris."
        )
    if re.match(SHORT_YEAR, text) or re.fullmatch(r"\d\d[01]\d[0-3]\d\d{6}", text):
        return "It could be a date with a year of two digits. Set `time_format`, such as '%y%m%d%H%M%S'."
    if re.match(r"\d\d?[/-]\d\d?[/-]\d\d", text):
        return "Its day and month could be in either order. Set `time_format`, such as '%d/%m/%Y %H:%M'."
    if re.match(DAY_AND_HOUR, text):
        return "It could be a day and an hour, or a count. Set `time_format` to '%Y%m%d%H' or seconds."
    if re.fullmatch(r"-?[\d.]+([eE]\+?\d+)?", text):
        return (
            "As a count from 1970 it is no plausible date, and it may count from another day, as Excel's and "
            f"Windows' do. Convert it, or set `time_format` to one of {', '.join(MICROSECONDS_IN)}."
        )
    return "Write times as 2026-03-01 14:05:00, or give their layout as `time_format`, such as '%d %b %y'."
