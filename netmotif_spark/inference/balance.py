"""The A/A test: whether the arms are alike in their baseline, which the treatment cannot have moved.

A difference there means that the arms hold different users, or that the column was measured after the
treatment began. No adjustment mends the first, and adjusting is the fault in the second.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from netmotif_spark.common.result_names import CheckName
from netmotif_spark.exposure.baseline import BaselineColumn
from netmotif_spark.inference.checks import check
from netmotif_spark.policy import policy
from netmotif_spark.results.evidence import SegmentBalance
from netmotif_spark.results.records import Check, Finding
from netmotif_spark.results.wording import p_text
from netmotif_spark.spec.method import Method

MEASURED_LATE = (
    "If that was measured after the treatment began, give its value from before, or remove it. Otherwise "
    "the arms hold different users, so check the assignment."
)
# What was seen, and what to do
WORDS = {
    "covariate": ("The arms differ in the covariate {!r}", MEASURED_LATE),
    "pre": ("The arms differ in the pre-period column {!r}", MEASURED_LATE),
    "prediction": (
        "The plain and the adjusted figure for {} differ by more than chance can explain",
        "So the arms differ in the covariates and pre-periods taken together. Use only values from before "
        "the treatment began, and check the assignment.",
    ),
    "history": (
        "The arms already differed in {} in the days before the start",
        "Look for bots, or for buckets that an earlier experiment used, and draw the arms afresh. If the "
        "treatment began before `start`, correct that, or give each user's first exposure as "
        "`units.exposed_at`.",
    ),
}


def balance_findings(
    p_values: Mapping[BaselineColumn, float], method: Method, variants: int
) -> Iterator[Finding]:
    """`p_values` compare one variant with the control. All the columns and variants share the level."""
    of_segments = {column: p for column, p in p_values.items() if column.kind == "segment"}
    others = {column: p for column, p in p_values.items() if column.kind != "segment"}
    adjusted = {column: min(p * len(others) * variants, 1.0) for column, p in others.items()}
    yield from _of_segments(of_segments, others, variants)
    if of_covariates := {column: p for column, p in adjusted.items() if column.kind == "covariate"}:
        yield _least_balanced("covariate_balance", of_covariates)
    for metric in method.metrics:
        # Arms that differed in one metric's history hold different users for every metric.
        listed = {
            BaselineColumn("prediction", metric.name),
            *(BaselineColumn("pre", it) for it in metric.pre),
        }
        if own := {
            column: p for column, p in adjusted.items() if column.kind == "history" or column in listed
        }:
            yield replace(_least_balanced("pre_period", own), metric=metric.name)


def _least_balanced(name: CheckName, p_values: Mapping[BaselineColumn, float]) -> Check:
    """Fails if the arms differ in any of these columns from before the treatment.

    Of those that differ, a single column is named before a prediction, since that says more.
    """
    failing = [it for it, p in p_values.items() if p < policy().alarm_level]
    named = [it for it in failing if it.kind != "prediction"] or failing or list(p_values)
    column = min(named, key=lambda it: (p_values[it], it.name))
    p_value = p_values[column]
    seen, advice = WORDS[column.kind]
    detail = seen.format(column.name) if failing else f"The arms were alike in {len(p_values)} column(s)"
    return check(name, not failing, p_value, f"{detail} ({p_text(p_value)}).", advice, severity="invalidates")


def _of_segments(
    by_level: Mapping[BaselineColumn, float], others: Mapping[BaselineColumn, float], variants: int
) -> Iterator[SegmentBalance]:
    """If no one segment stands out, and yet the predictions differ, any of them may be the cause."""
    names = list(dict.fromkeys(column.name for column in by_level))
    tests = max(len(by_level) - len(names), 1) * variants
    p_values = {
        name: min(tests * min(p for column, p in by_level.items() if column.name == name), 1.0)
        for name in names
    }
    of_predictions = [p for column, p in others.items() if column.kind == "prediction"]
    together = min(of_predictions, default=1.0) * max(len(of_predictions), 1) * variants
    stands_out = any(p < policy().segment_balance_level for p in p_values.values())
    for name, p_value in p_values.items():
        yield SegmentBalance(segment=name, p_value=p_value if stands_out else min(p_value, together))
