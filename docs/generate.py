"""Writes the parts of the reference that follow from the code: `python -m docs.generate`."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from enum import EnumType
from pathlib import Path
from typing import Any, get_args, get_type_hints

from typer.main import get_command

from netmotif_spark.cli import COMMANDS, app
from netmotif_spark.results.wording import REASONS
from netmotif_spark.spec import data, design, method, metrics
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.meanings import MEANINGS
from netmotif_spark.spec.schema import Schema, spec_schema

REFERENCE = Path(__file__).parent / "reference"
MARK = "<!-- The rest is written by `python -m docs.generate`. -->\n"
SECTIONS = {
    "The experiment": [Spec],
    "The analysis": [method.Method],
    "Each of `metrics`": [metrics.Metric],
    "A metric's `window`": [metrics.Window],
    "Any source": [data.Source],
    "`units`": [data.Units],
    "`edges`": [data.Edges],
    "Each of `events`": [data.Events],
    "`audience`": [data.Audience],
    "`design`": [design.Design, design.Split],
    "Each of `design.phases`, beside `p`, `shares` and `enrolled`": [design.Phase],
    "`design.assignments`": [data.Assignments],
    "`output`": [data.Output],
    "`positivity`": [method.Positivity],
    "Each of `near`": [method.Near],
    "`tree`": [method.Tree],
    "`sampling`": [method.Sampling],
}
SHARED_BY = 5  # An option of so many commands is described once.


def table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    heads = list(heads)
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(literal, value))
    return f"`{str(value).lower() if isinstance(value, bool) else value}`"


def has_a_value(default: Any) -> bool:
    return default is not None and default is not False and default not in ("", [], (), {})


def limits_of(key: Schema) -> Iterator[str]:
    forms = [key, *key.get("anyOf", [])]
    choices = [choice for form in forms for choice in form.get("enum", []) if isinstance(choice, str)]
    if choices:
        yield f"One of {literal(choices)}."
    if most := max(form.get("maxItems", 0) for form in forms if "prefixItems" not in form):
        yield f"At most {most:,}."


def spec_keys() -> Iterator[str]:
    schema = spec_schema()
    # A base class has no schema of its own.
    by_name = schema["$defs"] | {"Spec": schema, "Method": schema, "Source": schema["$defs"]["Units"]}
    for title, sections in SECTIONS.items():
        own = by_name[sections[0].__name__]
        rows = []
        for name, meaning in (pair for section in sections for pair in MEANINGS[section].items()):
            key = own["properties"][name]
            default = key.get("default")
            shown = literal(default) if has_a_value(default) and not isinstance(default, dict) else ""
            required = name in own.get("required", ()) or name == "edges"
            rows.append(
                [f"`{name}`", "Required" if required else shown, " ".join([meaning, *limits_of(key)])]
            )
        yield f"## {title}"
        yield table(["Key", "Default", "Meaning"], rows)


def choices_of(annotation: Any) -> list[str]:
    kinds = (annotation, *get_args(annotation))
    return [choice.value for kind in kinds if isinstance(kind, EnumType) for choice in kind]


def option_row(option: Any, annotations: dict[str, Any]) -> tuple[str, str]:
    names = [name if name.startswith("-") else name.upper() for name in option.opts]
    said = [option.help or ""]
    if choices := choices_of(annotations[option.name]):
        said.append(f"One of {literal(choices)}.")
    if has_a_value(option.default):
        said.append(f"Default: {literal(getattr(option.default, 'value', option.default))}.")
    return literal(names), " ".join(said).strip()


def commands() -> Iterator[str]:
    by_name = get_command(app).commands
    hints = {function.__name__: get_type_hints(function) for function in COMMANDS}
    rows = {
        name: [option_row(option, hints[name]) for option in command.params if not option.hidden]
        for name, command in by_name.items()
    }
    counts = Counter(row for own in rows.values() for row in own)
    shared = [row for row, count in counts.items() if count >= SHARED_BY]
    yield "## Options of many commands"
    yield table(["Option", "Meaning"], shared)
    for name, command in by_name.items():
        yield f"## `{name}`"
        yield " ".join(command.help.split())
        if own := [row for row in rows[name] if row not in shared]:
            yield table(["Option", "Meaning"], own)


def reason_codes() -> Iterator[str]:
    stored = sorted(set(REASONS) - {"earlier_release"})
    yield table(["Reason code", "It is withheld because"], ([f"`{code}`", REASONS[code]] for code in stored))


PAGES: dict[str, Callable[[], Iterator[str]]] = {
    "spec.md": spec_keys,
    "commands.md": commands,
    "tables.md": reason_codes,
}


def page(name: str) -> str:
    """What is written by hand above the mark, and what the code says below it."""
    by_hand, _ = (REFERENCE / name).read_text().split(MARK)
    return by_hand + MARK + "\n" + "\n\n".join(PAGES[name]()) + "\n"


if __name__ == "__main__":
    for name in PAGES:
        (REFERENCE / name).write_text(page(name))
