"""Turns treatment labels into arm numbers: 0 for the control, then each variant."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.names import DEFAULT_LABELS, plain_label
from netmotif_spark.spec.data import Units

MAX_LABELS = 1000


def arm_of(frame: DataFrame, label: Column, units: Units) -> Column:
    """Null for an empty or unknown label. Case and spelling (1, 1.0, true) only matter between arms."""
    found = frame.select(label).where(label.isNotNull()).distinct().limit(MAX_LABELS + 1).collect()
    if len(found) > MAX_LABELS:
        raise InputError(
            f"{units.label}: column {units.treatment!r} has over {MAX_LABELS} labels. Is it the treatment?"
        )
    if len(set(units.arms)) < len(units.arms):
        raise InputError(
            f"`units.control` {units.control!r} is also listed as treated. Give each arm its own label."
        )
    loose = [plain_label(arm) for arm in units.arms]
    arm = F.lit(None).cast("int")
    for (text,) in found:
        spelled = plain_label(text)
        spelled = DEFAULT_LABELS.get(spelled, spelled) if units.control is None else spelled
        if text in units.arms or loose.count(spelled) == 1:
            number = units.arms.index(text) if text in units.arms else loose.index(spelled)
            arm = F.when(label == text, number).otherwise(arm)
    return arm
