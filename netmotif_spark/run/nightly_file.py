"""A nightly file: its experiments' specs, with the defaults put in."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

from pydantic import Field

from netmotif_spark.common.errors import InputError, examples
from netmotif_spark.inputs.preflight import is_small, load_spec
from netmotif_spark.run.holdouts import with_holdouts
from netmotif_spark.spec.experiment import SOURCE_KEYS, Spec, anchored
from netmotif_spark.spec.fields import Name, Section, as_list
from netmotif_spark.spec.loading import read_yaml, validated
from netmotif_spark.spec.metrics import Assumption

SHORT_NIGHT = 10  # Runs. Java's optimising compiler pays for itself after about so many.
# An experiment that gives one of a group's alternatives loses the defaults' others.
RIVALS = ((("path",), ("table",), ("from", "days")), (("p",), ("shares",), ("p_column",)))
KEYS_OF_ANY_GRAPH = ("directed", "mutual_only", "min_match")


class NightlyFile(Section):
    defaults: dict[str, Any] | None = None
    spillover: dict[Name, Assumption] = Field(default_factory=dict)  # By metric, for all the experiments
    experiments: list[Any] = Field(min_length=1, max_length=2000)


@dataclass(frozen=True)
class ListedSpec:
    name: str
    raw: dict[str, Any]
    unreadable: InputError | None = None

    def beside(self, night: Sequence["ListedSpec"], day: date) -> "ListedSpec":
        """As it runs on that day, with the holdouts among the night's entries."""
        return replace(self, raw=with_holdouts(self.raw, [entry.raw for entry in night], day))


def overlay(defaults: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Sections merge key by key, at every depth.

    Lists, `shares`, `saturations`, a location and the output are replaced whole.
    """
    rivals = [group for group in RIVALS if any(set(keys) & set(own) for keys in group)]
    outdone = {key for group in rivals for keys in group if not set(keys) & set(own) for key in keys}
    return _merged({key: value for key, value in defaults.items() if key not in outdone}, own)


def _merged(defaults: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(defaults)
    for key, value in own.items():
        base = merged.get(key)
        if key in SOURCE_KEYS:
            base, value = ({"path": part} if isinstance(part, str) else part for part in (base, value))
        if (
            isinstance(value, Mapping)
            and isinstance(base, Mapping)
            and key not in ("output", "shares", "saturations")
        ):
            if key == "design" and value.get("kind", base.get("kind")) != base.get("kind"):
                base = {}
            elif key == "edges" and "from" in value:  # A table's own keys mean nothing to it.
                base = {
                    name: old for name, old in base.items() if "from" in base or name in KEYS_OF_ANY_GRAPH
                }
            value = _by_name(base, value) if key == "events" else overlay(base, value)
        merged[key] = value
    return merged


def _by_name(defaults: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Event tables, whose names are the user's and no keys of ours."""
    merged = dict(defaults)
    for name, table in own.items():
        base = merged.get(name)
        merged[name] = (
            overlay(base, table) if isinstance(table, Mapping) and isinstance(base, Mapping) else table
        )
    return merged


def _listed_metrics(raw: Mapping[str, Any]) -> list[dict[str, Any]]:
    """As mappings. A list that is no list is left for the spec's own checks."""
    listed = as_list(raw.get("metrics"))
    return [it if isinstance(it, dict) else {"name": it} for it in listed] if isinstance(listed, list) else []


def with_statements(raw: dict[str, Any], stated: Mapping[str, Any]) -> dict[str, Any]:
    """A metric takes the file's statement on spillover, unless it makes its own or has no use for it."""
    metrics = _listed_metrics(raw)
    for at, metric in enumerate(metrics):
        statement = stated.get(str(metric.get("name")).strip())
        if statement and (statement, metric.get("better")) != ("not_harmful", "neither"):
            metrics[at] = {"spillover": statement} | metric
    return raw | {"metrics": metrics} if stated and metrics else raw


def read_nightly(path: Path) -> list[ListedSpec]:
    """Each experiment's spec, with the file's defaults put in."""
    content = validated(NightlyFile, read_yaml(path), str(path))
    folder = path.absolute().parent
    defaults = anchored(content.defaults or {}, folder)
    entries = []
    stated = {str(it.get("name")): it["spillover"] for it in _listed_metrics(defaults) if "spillover" in it}
    stated |= content.spillover
    for position, listed in enumerate(content.experiments, 1):
        name = listed if isinstance(listed, str) else f"experiment {position}"
        try:
            if not isinstance(listed, str | dict):
                raise InputError(f"Entry {position} of `experiments` must be a spec or the path of one.")
            own = (
                anchored(read_yaml(folder / listed), (folder / listed).parent)
                if isinstance(listed, str)
                else anchored(listed, folder)
            )
            raw = with_statements(overlay(defaults, own), stated)
            entries.append(ListedSpec(str(raw.get("experiment") or "").strip() or name, raw))
        except InputError as error:
            entries.append(ListedSpec(name, defaults, error))
    uses = Counter((entry.name, str(entry.raw.get("output"))) for entry in entries)
    if repeated := [name for (name, _), count in uses.items() if count > 1]:
        raise InputError(
            f"{path} lists {examples(repeated)} twice, and one would replace the other. Rename one."
        )
    return entries


def specs_in(path: Path) -> list[Spec]:
    """Loads the specs of a spec file or a nightly file, whether or not their inputs still exist."""
    raw = read_yaml(path)
    entries = (
        read_nightly(path)
        if "experiments" in raw
        else [ListedSpec(str(path), anchored(raw, path.absolute().parent))]
    )
    for entry in entries:
        if entry.unreadable:
            raise entry.unreadable
    return [validated(Spec, entry.raw, entry.name) for entry in entries]


def is_short(entries: list[ListedSpec], days: list[date]) -> bool:
    """Whether the night is a few runs on small inputs, so that start-up time matters more than throughput."""
    if len(entries) * len(days) > SHORT_NIGHT:
        return False
    try:
        return all(is_small(*load_spec(entry.raw, days[-1]).sources) for entry in entries)
    except Exception:  # Its own run will report it.
        return False
