"""What the reader is told of a ramp."""

from netmotif_spark.blocks.layout import Ramp
from netmotif_spark.estimators.debiased.checks import LONGEST_STRETCH
from netmotif_spark.estimators.debiased.unseen import MOST_TIMES_SPILLOVER
from netmotif_spark.inference.checks import SPILLOVER_LEVEL, check
from netmotif_spark.results.records import Check
from netmotif_spark.results.wording import p_text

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


def phases_used(ramp: Ramp, splits_by_day: bool, is_dated: bool) -> Check:
    phases, named = len(ramp.phases), ramp.label(ramp.named)
    if splits_by_day or phases == 1:
        detail = f"It uses {phases} phase(s). The paper's estimators, and `pairs`, ran on {named}."
        return check("phases_used", True, phases, detail, severity="remark", bears_on=("values",))
    cannot = "The metric cannot be split by day"
    if not ramp.moves:
        detail = f"{cannot}, so the phases count as one, with each user's own chance, and show no curve."
        return check("phases_used", False, phases, detail, severity="remark", bears_on=("values",))
    if is_dated:
        detail = f"{cannot}, so it uses {named} alone."
        return check("phases_used", False, 1, detail, severity="remark", bears_on=("values",))
    detail = f"{cannot}, so it is compared by the arms of {named}."
    advice = (
        "If it also covers other phases, the users who moved dilute the effect. Take it from an event table."
    )
    return check("phases_used", False, 1, detail, advice, bears_on=("values",))
