"""How much of the estimate of `pairs` rests on users outside the experiment."""

from netmotif_spark.inference.checks import check
from netmotif_spark.policy import policy
from netmotif_spark.results.records import Check


def outside_partners(share: float, launch: str, is_inferred: bool) -> Check:
    """`is_inferred` says that the outsiders' own events show what treating them would do."""
    detail = f"In {share:.1%} of the events, the other user is outside the experiment."
    advice = "If they could never get the feature, set `launch: enrolled`."
    if launch == "enrolled":
        passed = True
        fate = "The effect is that of treating the enrolled users alone."
    elif is_inferred:
        passed = share <= policy().most_outside
        fate = (
            "Treating them is taken to do what the enrolled users' arms do to outsiders' events, and to add "
            "to the effect of a user's own arm."
        )
    else:
        passed = share <= policy().most_unseen_outside
        fate = "What treating them would do is left out, since the table has too few events of outsiders."
        advice = f"Give the events of all users. {advice}"
    return check("outside_partners", passed, share, f"{detail} {fate}", advice, bears_on=("pairs",))
