"""The checks that say how far `pairs` can be believed."""

from netmotif_spark.inference.checks import OUTSIDE_SHARE, SPILLOVER_LEVEL, check
from netmotif_spark.results.records import Check
from netmotif_spark.results.wording import p_text

UNSEEN_SHARE = 0.05  # Of the events, where nothing shows what their outsiders would do


def pair_spillover(p: float) -> Check:
    found = p < SPILLOVER_LEVEL
    said = (
        "The other user's arm moves these events" if found else "No effect of the other user's arm was found"
    )
    return check("pair_spillover", not found, p, f"{said} ({p_text(p)}).", severity="finding", bears_on=())


def third_parties(p: float, total: float) -> Check:
    found = p < SPILLOVER_LEVEL
    said = "No effect of third parties was found"
    if found:
        kind = "lowers" if total < 0 else "raises"
        cause = "displacement" if total < 0 else "a cascade"
        said = f"A treated partner {kind} it in a user's events with everyone else, as in {cause}"
    return check("third_parties", not found, p, f"{said} ({p_text(p)}).", severity="finding", bears_on=())


def outside_partners(share: float, launch: str, is_inferred: bool) -> Check:
    detail = f"In {share:.1%} of the events, the other user is outside the experiment."
    advice = "If they could never get the feature, set `launch: enrolled`."
    if launch == "enrolled":
        passed = True
        fate = "The effect is that of treating the enrolled users alone."
    elif is_inferred:
        passed = share <= OUTSIDE_SHARE
        fate = (
            "Treating them is taken to do what the enrolled users' arms do to outsiders' events, and to add "
            "to the effect of a user's own arm."
        )
    else:
        passed = share <= UNSEEN_SHARE
        fate = "What treating them would do is left out, since the table has too few events of outsiders."
        advice = f"Give the events of all users. {advice}"
    return check("outside_partners", passed, share, f"{detail} {fate}", advice, bears_on=("pairs",))
