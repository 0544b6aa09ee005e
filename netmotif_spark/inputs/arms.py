"""Turns treatment labels into arm numbers: 0 for the control, then each variant."""

from collections.abc import Collection, Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.categories import count_spellings
from netmotif_spark.inputs.files.names import DEFAULT_LABELS, plain_label
from netmotif_spark.spec.data import Units

MAX_LABELS = 1000
NO_ARM = "(no arm)"


def arm_of(frame: DataFrame, label: Column, units: Units) -> Column:
    """Gives each row's arm as `arm_among` does, from the labels that the frame holds."""
    found = count_spellings(frame.select(label.alias("label")), {"label": MAX_LABELS + 1})
    return arm_among(found["label"], label, units)


def arm_among(found: Collection[str], label: Column, units: Units) -> Column:
    """Null for an empty or unknown label. Case and spelling (1, 1.0, true) only matter between arms."""
    if len(found) > MAX_LABELS:
        raise InputError(
            f"{units.label}: column {units.treatment!r} has over {MAX_LABELS} labels. Is it the treatment?"
        )
    if len(set(units.arms)) < len(units.arms):
        raise InputError(
            f"`units.control` {units.control!r} is also listed as treated. Give each arm its own label."
        )
    arm = F.lit(None).cast("int")
    for text in sorted(found):  # In order, so that Spark can reuse the code that it compiled.
        if (number := arm_number(text, units)) is not None:
            arm = F.when(label == text, number).otherwise(arm)
    return arm


def arm_number(label: str, units: Units) -> int | None:
    """Gives a label's arm, or None if it is no arm's or could be either of two."""
    if label in units.arms:
        return units.arms.index(label)
    loose = [plain_label(arm) for arm in units.arms]
    spelled = plain_label(label)
    if units.control is None:
        spelled = DEFAULT_LABELS.get(spelled, spelled)
    return loose.index(spelled) if loose.count(spelled) == 1 else None


def by_arm(counts: Iterable[tuple[str | None, int]], units: Units) -> dict[str, int]:
    """Counts by the labels as written, added up under the spec's. Any that are of no arm come last."""
    found = dict.fromkeys(units.arms, 0)
    for label, count in counts:
        number = None if label is None else arm_number(label, units)
        arm = NO_ARM if number is None else units.arms[number]
        if count:
            found[arm] = found.get(arm, 0) + count
    return found
