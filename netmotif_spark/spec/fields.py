"""Value types that every spec shares."""

import re
from datetime import UTC, date, datetime, time, tzinfo
from typing import Annotated, Any
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from netmotif_spark.common.errors import InputError

YEAR_FIRST = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d")
NAMED_MONTH = ("%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y", "%d-%b-%Y", "%d.%m.%Y")
MAX_NAMES = 1000  # In a list that has no lower limit of its own
FIRST_YEAR = 1900
LAST_YEAR = 2200
TIME_OF_DAY = re.compile(r"(?:T|,?\s+)(\d\d?:\d\d.*)$")
CLOCKS = ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M%p", "%I:%M:%S%p")


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float | date) or hasattr(value, "__fspath__") else value


def _named(text: str) -> str:
    if not text.strip():
        raise ValueError("is empty. Give it a name")
    if re.search(r"[\x00-\x1f\x7f]", text):
        raise ValueError("holds a control character. Remove it")
    return text.strip()


def as_list(value: Any) -> Any:
    """Wraps a single item in a list, so that a key for a list also takes one."""
    return [value] if isinstance(value, str | int | float | dict | BaseModel) else value


def _distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    if len(values) > MAX_NAMES:
        raise ValueError(f"has {len(values):,} entries, and can have at most {MAX_NAMES} items. List fewer")
    if len(set(values)) < len(values):
        raise ValueError("lists the same entry twice. Remove one")
    return values


Text = Annotated[str, Field(max_length=4000), BeforeValidator(_as_text), AfterValidator(_named)]
Name = Annotated[str, Field(max_length=200), BeforeValidator(_as_text), AfterValidator(_named)]
Names = Annotated[tuple[Name, ...], BeforeValidator(as_list), AfterValidator(_distinct)]
Share = Annotated[float, Field(gt=0, lt=1)]


def parse_date(value: str | date | None) -> date:
    """A date in any usual spelling that cannot be read two ways. None is today, in UTC."""
    day = _any_date(value)
    if not FIRST_YEAR <= day.year <= LAST_YEAR:
        raise InputError(f"The date {day} is out of range. Give one from {FIRST_YEAR} to {LAST_YEAR}.")
    return day


def _any_date(value: str | date | None) -> date:
    value = datetime.now(UTC) if value is None else value
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    text = " ".join(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", value).replace(",", " ").split())
    text = re.sub(r"[T ]\d\d:\d\d.*$", "", text)
    for layouts in (YEAR_FIRST, NAMED_MONTH, ("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")):
        readings = set()
        for layout in layouts:
            try:
                if layout != "%Y%m%d" or len(text) == 8:
                    readings.add(datetime.strptime(text, layout).date())
            except ValueError:
                continue
        if len(readings) > 1:
            raise InputError(
                f"The date {value!r} could be {' or '.join(map(str, sorted(readings)))}. Write one."
            )
        if readings:
            return readings.pop()
    raise InputError(f"{value!r} is not a date. Write it as YYYY-MM-DD, such as 2026-03-01.")


def parse_moment(value: object) -> datetime:
    """A date with a time of day, to the second, and any offset. Without a time it is midnight."""
    text = str(value).strip()
    found = TIME_OF_DAY.search(text)
    if not found:
        return datetime.combine(parse_date(text), time())
    clock = found[1].replace(" ", "").upper().replace("UTC", "Z")
    for layout in (*CLOCKS, *(f"{it}%z" for it in CLOCKS)):
        try:
            of_day = datetime.strptime(clock, layout).timetz()
        except ValueError:
            continue
        return datetime.combine(parse_date(text[: found.start()]), of_day.replace(microsecond=0))
    raise InputError(
        f"{found[1]!r} is not a time of day. Write it as 18:00 on the clock of `time_zone`, or with an "
        "offset, as 18:00+01:00."
    )


def moment_text(moment: datetime) -> str:
    """No longer than it takes: a date alone is its midnight."""
    return moment.isoformat(" ").removesuffix(":00").removesuffix(" 00:00")


def zone_named(name: str) -> tzinfo:
    """A region and city, UTC, or an offset such as +05:30."""
    if name[0] not in "+-":
        return ZoneInfo(name)
    offset = datetime.strptime(name, "%z").tzinfo
    assert offset is not None
    return offset


Day = Annotated[date, BeforeValidator(lambda value: parse_date(str(value)))]
# An end may lie as far off as 9999-12-31, which many systems write for "never".
EndDay = Annotated[date, BeforeValidator(lambda value: _any_date(str(value)))]
Moment = Annotated[datetime, BeforeValidator(parse_moment), PlainSerializer(moment_text, when_used="json")]
