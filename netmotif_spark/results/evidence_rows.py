"""Evidence as rows of one table: a row per statistic, whose name is its path in the record."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import is_dataclass
from functools import cache
from typing import Any, get_args, get_origin, get_type_hints

from netmotif_spark.results.evidence import Evidence

LABELS = ("metric", "variant")


def evidence_to_rows(records: Iterable[Evidence]) -> list[dict[str, Any]]:
    """Flattens evidence into rows. `item` tells apart a metric's records from one source."""
    seen: Counter[tuple[str | None, ...]] = Counter()
    rows = []
    for record in records:
        key = record.metric, record.variant, record.SOURCE
        seen[key] += 1
        labels = {
            "metric": record.metric,
            "variant": record.variant,
            "source": record.SOURCE,
            "item": seen[key],
        }
        rows += [labels | cell for cell in _cells(record, "")]
    return rows


def evidence_from_rows(rows: Iterable[Mapping[str, Any]]) -> Iterator[Evidence]:
    """Restores the evidence from one run's rows, in any order."""
    kinds = {kind.SOURCE: kind for kind in Evidence.__subclasses__()}
    by_record: dict[tuple[int, str, str | None, str | None], dict[str, Any]] = defaultdict(dict)
    for row in rows:
        stored = (row.get(column) for column in ("value", "series", "text"))
        cell = next(it for it in stored if it is not None)
        by_record[row["item"], row["source"], row["metric"], row["variant"]][row["statistic"]] = cell
    for (_, source, metric, variant), cells in sorted(by_record.items(), key=lambda it: it[0][:2]):
        yield kinds[source](metric=metric, variant=variant, **_fields(kinds[source], cells, ""))


@cache
def _hints(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {name: hint for name, hint in hints.items() if name not in LABELS and not name.isupper()}


def _is_record(hint: Any) -> bool:
    return is_dataclass(hint) or hasattr(hint, "_fields")


def _cells(record: Any, prefix: str) -> Iterator[dict[str, Any]]:
    for name, hint in _hints(type(record)).items():  # type: ignore[arg-type]
        value = getattr(record, name)
        statistic = prefix + name
        if _is_record(hint):
            yield from _cells(value, f"{statistic}.")
        elif isinstance(value, str):
            yield {"statistic": statistic, "text": value}
        elif isinstance(value, tuple):
            yield {"statistic": statistic, "series": [float(it) for it in value]}
        elif value is not None:
            yield {"statistic": statistic, "value": float(value)}


def _fields(kind: type, cells: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    found = {}
    for name, hint in _hints(kind).items():
        statistic = prefix + name
        if _is_record(hint):
            found[name] = hint(**_fields(hint, cells, f"{statistic}."))
        elif get_origin(hint) is tuple:
            found[name] = tuple(map(get_args(hint)[0], cells[statistic]))
        else:
            found[name] = hint(cells[statistic]) if hint in (int, bool) else cells.get(statistic)
    return found
