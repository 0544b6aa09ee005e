"""What a run's rows mean. The terminal, the notebook and the report all say the same thing."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

Row = dict[str, Any]
INVALIDATING = ("sample_ratio", "assignment_clustering")
INTERFERENCE_LEVEL = 0.05
REASONS = {
    "constant_metric": "the metric is the same for every unit",
    "empty_metric": "the metric is empty for every unit",
    "infinite_metric": "the metric holds an infinite value",
    "zero_denominator": "the metric's denominator sums to zero",
    "too_few_units": "too few units have the metric",
}


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:#.{digits}g}".removesuffix(".")


def interval(row: Row | None) -> str:
    """With as many digits as it takes to tell the ends from the estimate."""
    if not row or row["estimate"] is None:
        return "n/a"
    values = [row[name] for name in ("estimate", "ci_lower", "ci_upper")]
    for digits in range(3, 9):
        if row["estimand"] == "lift":
            shown = ["n/a" if value is None else f"{value:+.{digits - 2}%}" for value in values]
        else:
            shown = [number(value, digits) for value in values]
        if len(set(shown)) == len(set(values)):
            break
    return "{} [{}, {}]".format(*shown)


@dataclass(frozen=True)
class Answer:
    """One metric and variant."""

    metric: str
    variant: str
    rows: Mapping[str, list[Row]]

    def pick(
        self, estimator: str, estimand: str = "tau", segment: tuple[str, str] | None = None
    ) -> Row | None:
        wanted = (estimator, estimand, *(segment or (None, None)))
        found = (
            row
            for row in self.rows["estimates"]
            if row["selected"]
            and (row["estimator"], row["estimand"], row["segment"], row["segment_value"]) == wanted
        )
        return next(found, None)

    @cached_property
    def warnings(self) -> list[Row]:
        return [row for row in self.rows["checks"] if not row["passed"]]

    @cached_property
    def estimator(self) -> str | None:
        misfit = any(row["check"] == "model_fit" for row in self.warnings)
        return next((name for name in ("adjusted", "hajek")[misfit:] if self.pick(name)), None)

    def headline(self, estimand: str = "tau") -> Row | None:
        return self.pick(self.estimator, estimand) if self.estimator else None

    @property
    def problem(self) -> str | None:
        if self.pick("naive"):
            return None
        statuses = [
            row["status"]
            for row in self.rows["estimates"]
            if row["estimator"] == "naive" and not row["segment"]
        ]
        return REASONS.get(statuses[0], statuses[0]) if statuses else "it has no rows"

    @cached_property
    def interference_p(self) -> float | None:
        """The smaller of the two arms' p-values, doubled."""
        values = [row["p_value"] for row in self.rows["interference_tests"] if row["p_value"] is not None]
        return min(1.0, 2 * min(values)) if values else None

    @property
    def interferes(self) -> bool:
        return self.interference_p is not None and self.interference_p < INTERFERENCE_LEVEL

    @property
    def bound(self) -> str:
        """Which way the paper's estimate errs, if friends' treatment only ever pushes one way."""
        gaps = {row["arm"]: row["difference"] for row in self.rows["interference_tests"]}
        return "at least" if gaps["treated"] > gaps["control"] else "at most"

    @property
    def effect_sentence(self) -> str:
        row, naive = self.headline(), self.pick("naive")
        if self.problem:
            return f"No result: {self.problem}."
        if row is None:
            return (
                f"The effect of a full launch cannot be estimated. The naive difference is {interval(naive)}."
            )
        how = self.bound if self.estimator == "hajek" and self.interferes else "about"
        doubt = (
            ", which could be chance"
            if row["p_value"] is not None and row["ci_lower"] <= 0 <= row["ci_upper"]
            else ""
        )
        return (
            f"A full launch would change {self.metric} by {how} {interval(row)}{doubt}. "
            f"The naive difference between the arms is {interval(naive)}."
        )

    @property
    def interference_sentence(self) -> str:
        if self.interference_p is None:
            return "Interference could not be tested."
        p = "p < 0.001" if self.interference_p < 0.001 else f"p = {self.interference_p:.3f}"
        if not self.interferes:
            simpler = "the difference weighted by chance" if self.pick("ipw") else "the naive figure"
            return f"No interference was detected ({p}); {simpler} may be enough."
        share = self.headline("missed_share")
        is_clear = share and share["ci_lower"] > 0 and share["estimate"] <= 1
        missed = (
            f", and the naive figure misses {share['estimate']:.0%} of the effect"
            if share and is_clear
            else ""
        )
        return f"Users affect their friends ({p}){missed}."

    @property
    def trust(self) -> str:
        if self.estimator is None or any(row["check"] in INVALIDATING for row in self.warnings):
            return "no"
        return "care" if self.warnings else "yes"

    @property
    def trust_sentence(self) -> str:
        failed = ", ".join(dict.fromkeys(row["check"].replace("_", " ") for row in self.warnings))
        if self.trust == "yes":
            return "All health checks passed."
        if self.trust == "care":
            return f"Use with care. Failed checks: {failed}."
        return "Do not decide from this run." + (f" Failed checks: {failed}." if failed else "")

    @property
    def segments(self) -> list[tuple[str, str]]:
        pairs = ((row["segment"], row["segment_value"]) for row in self.rows["estimates"] if row["segment"])
        return list(dict.fromkeys(pairs))


@dataclass(frozen=True)
class Reading:
    """One run's rows, by table."""

    rows: Mapping[str, list[Row]]

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> "Reading":
        return cls({name: table.to_pylist() for name, table in tables.items()})

    @cached_property
    def run(self) -> Row:
        row = self.rows["runs"][0]
        encoded = ("spec", "versions", "input_counts", "stage_seconds", "reused_stages", "notes")
        return row | {name: json.loads(row[name]) for name in encoded}

    @cached_property
    def answers(self) -> list[Answer]:
        spec = self.run["spec"]
        return [
            Answer(
                metric["name"],
                variant,
                {
                    name: [
                        r
                        for r in rows
                        if r.get("metric") in (None, metric["name"]) and r.get("variant") in (None, variant)
                    ]
                    for name, rows in self.rows.items()
                },
            )
            for metric in spec["metrics"]
            for variant in spec["units"].get("treated", ["1"])
        ]

    def title(self, answer: Answer) -> str:
        several = len(self.run["spec"]["units"].get("treated", ())) > 1
        return f"{answer.metric} ({answer.variant})" if several else answer.metric
