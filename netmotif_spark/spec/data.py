"""The part of a spec that says where the data is."""

import codecs
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from netmotif_spark.spec.fields import Name, Names, Section, Text
from netmotif_spark.spec.time_formats import MICROSECONDS_IN, spark_pattern

MAX_VARIANTS = 20
KEYS_OF_EDGES_FROM_EVENTS = {"events", "days", "where", "strong_tie", "directed", "mutual_only", "min_match"}
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class Source(Section):
    path: Text | None = None
    table: Text | None = None
    format: Literal["csv", "parquet", "delta", "jsonl", "adjacency"] | None = None
    where: Text | None = None
    version: int | None = Field(default=None, ge=0)
    header: bool | None = None
    delimiter: str | None = Field(default=None, min_length=1, max_length=1)
    encoding: Name | None = None
    decimal: Literal[".", ","] | None = None
    multiline: bool = False
    na_values: Names | None = None
    time_format: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) or hasattr(value, "__fspath__") else value

    @field_validator("delimiter", mode="before")
    @classmethod
    def _delimiter_by_name(cls, value: Any) -> Any:
        return DELIMITER_NAMES.get(value, value) if isinstance(value, str) else value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            return value and codecs.lookup(value).name
        except LookupError:
            raise ValueError(f"{value!r} is not an encoding. Try utf-8, utf-16 or cp1252") from None

    @field_validator("time_format")
    @classmethod
    def _readable_format(cls, value: str | None) -> str | None:
        if value and value not in MICROSECONDS_IN:
            spark_pattern(value)
        return value

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.time_format and not self.time_column:
            raise ValueError("has `time_format`, but names no column of times. Remove it")
        if self.path and self.table:
            raise ValueError("has both `path` and `table`. Keep one")
        if self.format == "adjacency" and not isinstance(self, Edges):
            raise ValueError("has `format: adjacency`, which only `edges` can have. Remove it")
        return self

    @property
    def time_column(self) -> str | None:
        return None

    @property
    def label(self) -> str:
        return self.path or self.table or "the frame passed in"


class Edges(Source):
    src: Name | None = None
    dst: Name | None = None
    weight: Name | None = None
    strong_tie: float | None = None
    directed: bool = False
    mutual_only: bool = False
    min_match: float = Field(default=0.2, ge=0, le=1)
    time: Name | None = None
    events: Name | None = Field(default=None, alias="from")
    days: int | None = Field(default=None, ge=1, le=3660)

    @property
    def time_column(self) -> str | None:
        return self.time

    @property
    def is_weighted(self) -> bool:
        return bool(self.weight or self.events)

    @model_validator(mode="after")
    def _from_events_alone(self) -> Self:
        if (self.events is None) != (self.days is None):
            raise ValueError("needs both `from` and `days`, as in {from: messages, days: 28}, or neither")
        given = {key for key, value in self if value not in (None, False)}
        if self.events and (extra := given - KEYS_OF_EDGES_FROM_EVENTS):
            raise ValueError(f"is built from the events of {self.events!r}. Remove {sorted(extra)}")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.src is None) != (self.dst is None):
            raise ValueError(
                "names only one of `src` and `dst`. Name both, or neither for the first two columns"
            )
        if self.strong_tie is not None and not self.is_weighted:
            raise ValueError("has `strong_tie` without `weight`. Name the column that the cutoff applies to")
        if self.directed and self.mutual_only:
            raise ValueError(
                "has both `directed` and `mutual_only`; mutual edges have no direction. Keep one"
            )
        return self


class Units(Source):
    id: Name | None = None
    treatment: Name
    treated: Names | None = Field(default=None, min_length=1, max_length=MAX_VARIANTS)
    control: Name | None = None
    exposed_at: Name | None = None
    assigned_at: Name | None = None
    two_arms: Literal["error", "first"] = "error"
    repeats: Literal["error", "collapse"] = "error"
    on_invalid: Literal["error", "drop"] = "error"
    assume_one_unit: bool = False
    noun: Name | None = None  # With an audience: what the team calls them, in the plural

    @model_validator(mode="after")
    def _both_labels(self) -> Self:
        if (self.treated is None) != (self.control is None):
            raise ValueError("names only one of `treated` and `control`. Name both, or neither for 1 and 0")
        if self.two_arms == "first" and not self.time_column:
            raise ValueError("has `two_arms: first`, so it needs `exposed_at` to tell which arm came first")
        return self

    @property
    def time_column(self) -> str | None:
        return self.exposed_at or self.assigned_at

    @property
    def arms(self) -> tuple[str, ...]:
        """The control's label, then each variant's."""
        return (self.control or "0", *(self.treated or ("1",)))


class Audience(Source):
    """Who is measured, where that is not who is randomized."""

    id: Name | None = None
    repeats: Literal["error", "collapse"] = "error"
    on_invalid: Literal["error", "drop"] = "error"
    assume_one_unit: bool = False
    noun: Name = "members"  # What the team calls them, in the plural

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if not (self.path or self.table):
            raise ValueError("needs a `path` or a `table`")
        return self


class SideNouns(NamedTuple):
    """The team's words for the two sides, in the plural."""

    members: str
    units: str


class Events(Source):
    id: Name | None = None
    other: Name | None = None
    time: Name
    event_id: Names = ()
    assume_complete: bool = False
    assume_one_unit: bool = False

    @model_validator(mode="after")
    def _is_somewhere(self) -> Self:
        if not (self.path or self.table):
            raise ValueError("needs a `path` or a `table`")
        if self.other and self.id in (None, self.other):
            raise ValueError("has `other`, so it needs another column as `id`: the user whose metric it is")
        return self

    @property
    def time_column(self) -> str | None:
        return self.time


class Assignments(Source):
    id: Name | None = None
    replicate: Name | None = None
    treatment: Name | None = None


class Output(Section):
    path: Text | None = None
    catalog_schema: Text | None = Field(default=None, alias="schema")
    files: Text | None = None  # Where reports and work go, if not beside the tables

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str | int) or hasattr(value, "__fspath__") else value

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if bool(self.path) == bool(self.catalog_schema):
            raise ValueError("must be a folder, a URI or {schema: NAME}")
        return self
