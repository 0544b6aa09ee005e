"""What the reader is told of a ramp."""

import numpy as np

from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.estimators.debiased.checks import LONGEST_STRETCH
from netmotif_spark.estimators.debiased.unseen import MOST_TIMES_SPILLOVER
from netmotif_spark.inference.checks import SPILLOVER_LEVEL, check
from netmotif_spark.metrics.coverage import CountedDays, Cover
from netmotif_spark.results.records import Check
from netmotif_spark.results.wording import p_text
from netmotif_spark.spec.fields import moment_text

CURVE_OR_NOVELTY = (
    "The effect differs between the phases, and the interval takes in a curve through them. An effect that "
    "changes with time, such as novelty, would look the same."
)
CURVED_WITHIN = "Within a phase the response to friends is curved, and the interval allows for that."


def spillover(p: float) -> Check:
    found = p < SPILLOVER_LEVEL
    said = "Users affect their friends" if found else "No effect of friends' treatment was found"
    return check("spillover", not found, p, f"{said} ({p_text(p)}).", severity="finding", bears_on=())


def slopes_differ(differ: bool, p: float) -> Check:
    said = "The effect differs between the phases" if differ else "No difference between the phases was found"
    return check("curvature", not differ, p, f"{said} ({p_text(p)}).", severity="shape", bears_on=("launch",))


def extrapolation(lowest: float, highest: float) -> Check:
    unseen = 1 - highest + lowest
    seen = (
        f"from {lowest:.0%} to {highest:.0%}"
        if round(100 * lowest) < round(100 * highest)
        else f"at {lowest:.0%}"
    )
    detail = f"The ramp ran {seen} of friends treated, so {unseen:.0%} of the way to a launch was never seen."
    advice = (
        "The effect is taken to stay the same there. A phase at a higher share, or a holdback, would show it."
    )
    return check("extrapolation", unseen <= LONGEST_STRETCH, unseen, detail, advice, bears_on=("debiased",))


def unseen_reach(is_upper: bool) -> str:
    end = "upper" if is_upper else "lower"
    return f"The data cannot rule out an effect from beyond friends. The {end} end allows for that."


def capped(is_upper: bool) -> str:
    end = "upper" if is_upper else "lower"
    return f"The {end} end stops at {MOST_TIMES_SPILLOVER + 1} times the spillover seen."


def rests_on_one_way(raises: bool) -> str:
    end, way = ("lower", "raises") if raises else ("upper", "lowers")
    return f"The {end} end is a bound if treating others only ever {way} the metric."


def phase_dates(ramp: Ramp, phase: int) -> str:
    return f"phase {phase + 1} ({ramp.dates(*ramp.bounds[phase : phase + 2])})"


def left_out(ramp: Ramp, usable: np.ndarray, cause: str) -> list[str]:
    """A sentence on the phases that are not usable, if there are any."""
    dates = " and ".join(phase_dates(ramp, phase) for phase in ramp.phases if not usable[phase])
    return [f"It leaves out {dates}, {cause}, and the other days stand for those."] if dates else []


def phases_used(ramp: Ramp, cover: Cover, days: CountedDays, usable: np.ndarray | None) -> Check:
    """It fails, and so is part of the verdict's reason, whenever the figure uses some days or users only."""
    count = len(ramp.phases)
    sentences = []
    if cover is Cover.EVERY_PHASE and usable is not None and usable.any():
        count = int(usable.sum())
        sentences += left_out(ramp, usable | (days.days == 0), "where an arm is too small")
    elif cover is Cover.NAMED_PHASE:
        count = 1
        sentences.append(
            "The metric does not add up over days, and users change arm, so its figure is for "
            f"{phase_dates(ramp, ramp.named)} alone."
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
        step = "day" if days.step == 1 else "hour"
        shared = (
            ramp.moment(it) for it in ramp.bounds if not np.isclose(it / days.step, round(it / days.step))
        )
        sentences.append(
            f"Its events are timed by the {step}, so it leaves out the {step} of each change: "
            f"{', '.join(map(moment_text, shared))}."
        )
    if ramp.is_closed:
        ended = moment_text(ramp.moment(ramp.bounds[-1]))
        sentences.append(f"The comparison ended on {ended}, when everyone was put in one arm.")
    detail = " ".join(sentences) or f"It uses {count} phase(s)."
    return check("phases_used", not sentences, count, detail, severity="remark", bears_on=("values",))
