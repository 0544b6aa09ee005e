"""Tells the reader which of a ramp's days and users a figure is for."""

import numpy as np

from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.inference.checks import check
from netmotif_spark.metrics.calendar import step_in_words
from netmotif_spark.metrics.coverage import CountedDays, Cover
from netmotif_spark.results.records import Check
from netmotif_spark.results.wording import leaving_out
from netmotif_spark.spec.fields import moment_text


def phases_used(
    ramp: Ramp, cover: Cover, days: CountedDays, usable: np.ndarray | None, has_closed_arm: bool
) -> Check:
    """It fails, and so is part of the verdict's reason, whenever the figure uses some days or users only."""
    count = len(ramp.phases)
    sentences = []
    if cover is Cover.EVERY_PHASE and usable is not None and usable.any():
        count = int(usable.sum())
        unused = np.flatnonzero(~usable & (days.days != 0) & ~ramp.is_paused)
        sentences += leaving_out(ramp.with_dates(unused), "where an arm is too small")
    elif cover is Cover.NAMED_PHASE:
        count = 1
        sentences.append(
            "The metric does not add up over days, and users change arm, so its figure is for "
            f"{ramp.with_dates([ramp.named])} alone."
        )
    elif cover is Cover.STEADY_USERS:
        sentences.append(
            "Users change arm, so its figure compares those who kept one arm through all the days that the "
            "metric covers."
        )
    elif cover is Cover.OWN_DAYS and count > 1:
        sentences.append(
            "The metric cannot be split by day, so the phases count as one, with each user's own chance, and "
            "show no curve."
        )
    if cover in (Cover.EVERY_PHASE, Cover.NAMED_PHASE) and not np.allclose(days.days, ramp.days):
        step = step_in_words(days.step)
        shared = (
            ramp.moment(it) for it in ramp.bounds if not np.isclose(it / days.step, round(it / days.step))
        )
        sentences.append(
            f"Its events are timed by the {step}, so it leaves out the {step} of each change: "
            f"{', '.join(map(moment_text, shared))}."
        )
    if cover in (Cover.EVERY_PHASE, Cover.OWN_DAYS) and ramp.pauses:
        paused = ramp.with_dates(np.flatnonzero(ramp.is_paused))
        sentences.append(f"It leaves out {paused}, when the experiment was paused.")
    if has_closed_arm and not ramp.moves:
        sentences.append("It is for the users who arrived while this variant could be drawn.")
    if ramp.is_closed:
        ended = moment_text(ramp.moment(ramp.bounds[-1]))
        sentences.append(f"The comparison ended on {ended}, when everyone was put in one arm.")
    detail = " ".join(sentences) or f"It uses {count} phase(s)."
    return check("phases_used", not sentences, count, detail, severity="remark", bears_on=("values",))
