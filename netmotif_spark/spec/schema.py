"""The JSON Schema of a spec, with the short forms that the loader also takes."""

from typing import Any

from netmotif_spark.spec.data import Output, Source
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.meanings import MEANINGS, meanings_of
from netmotif_spark.spec.method import Tree
from netmotif_spark.spec.metrics import Metric

Schema = dict[str, Any]
DIALECT = "https://json-schema.org/draft/2020-12/schema"
SCALAR = ["string", "number", "boolean"]  # YAML gives a label such as 1 or `no` another type.


def spec_schema() -> Schema:
    """For one experiment."""
    schema = _loosened(Spec.model_json_schema(by_alias=True))
    sections = {kind.__name__: kind for kind in MEANINGS}
    for name, section in {**schema["$defs"], "Spec": schema}.items():
        section.pop("description", None)
        for key, meaning in meanings_of(sections[name]).items():
            section["properties"][key]["description"] = meaning
    for name, section in schema["$defs"].items():
        if issubclass(sections[name], Source | Output | Metric | Tree):  # A path, a name or a switch will do.
            section["type"] = ["object", "string", *["boolean"] * (sections[name] is Tree)]
            if "delimiter" in section["properties"]:  # It may be named.
                section["properties"]["delimiter"].pop("anyOf")
    schema["properties"]["adjusted"]["enum"] += [True, False, "on"]
    del schema["properties"]["adjusted"]["type"]
    schema["$defs"]["Metric"]["properties"]["winsorize"]["anyOf"].append({"type": "number"})
    return {"$schema": DIALECT, **schema, "title": "A netmotif spec"}


def nightly_schema() -> Schema:
    """For a nightly file. No key of a spec is required there, since the defaults may give it."""
    spec = _without(spec_schema(), "required")
    sections = spec.pop("$defs")
    del spec["$schema"]
    statement = sections["Metric"]["properties"]["spillover"]
    return {
        "$schema": DIALECT,
        "title": "A netmotif nightly file",
        "type": "object",
        "additionalProperties": False,
        "required": ["experiments"],
        "properties": {
            "defaults": {"$ref": "#/$defs/Spec", "description": "Keys that every experiment has."},
            "spillover": {"type": "object", "additionalProperties": statement, "description": "By metric."},
            "experiments": {
                "type": "array",
                "items": {"anyOf": [{"type": "string"}, {"$ref": "#/$defs/Spec"}]},
            },
        },
        "$defs": sections | {"Spec": spec},
    }


def _loosened(schema: Any) -> Any:
    """Text may be written as any scalar, a date in any usual way, and a list of one as its item."""
    if isinstance(schema, list):
        return list(map(_loosened, schema))
    if not isinstance(schema, dict):
        return schema
    # A key of a spec may itself be named `format`, and then holds a schema.
    is_kept = {
        key: not (key in ("title", "format") and isinstance(value, str)) for key, value in schema.items()
    }
    loose = {key: _loosened(value) for key, value in schema.items() if is_kept[key]}
    if loose.get("type") == "string" and "enum" not in loose:
        loose["type"] = SCALAR
    if loose.get("type") == "array" and "items" in loose:
        default = {"default": loose.pop("default")} if "default" in loose else {}
        return {"anyOf": [loose, loose["items"]], **default}
    return loose


def _without(schema: Any, keyword: str) -> Any:
    if isinstance(schema, dict):
        return {key: _without(value, keyword) for key, value in schema.items() if key != keyword}
    return [_without(value, keyword) for value in schema] if isinstance(schema, list) else schema
