"""A plan for an audience in words: its table, and whether the experiment can tell."""

import pandas as pd

from netmotif_spark.planning.planner.advice import by_duration, in_days, percent, rate, what_would_decide
from netmotif_spark.planning.planner.comparison import Compared
from netmotif_spark.planning.planner.durations import DesignOutlook
from netmotif_spark.planning.planner.outlook import MOST_DAYS, POWER
from netmotif_spark.run.bipartite import nouns_of
from netmotif_spark.spec.experiment import Spec


def single_units(spec: Spec) -> str:
    """The design without clusters."""
    return f"single {nouns_of(spec).units}"


def _named(design: DesignOutlook, spec: Spec) -> str:
    return f"{design.clusters:,} clusters" if design.clusters else single_units(spec)


def table(compared: Compared, spec: Spec) -> str:
    """A row per design, and one for the plain test, under a line that says what the columns mean."""

    def row(name: str, design: DesignOutlook) -> dict[str, str]:
        days = "enough" if not compared.grows_with_days else str(design.days)
        return {
            "design": name,
            "days": days if design.days else f"over {MOST_DAYS}" if compared.grows_with_days else "too few",
            "ships a winner": rate(design.ships_winner, design.ships_winner_error),
            "ships a trap": rate(design.ships_trap, design.ships_trap_error),
        }

    units = nouns_of(spec).units
    rows = [row(_named(design, spec), design) for design in compared.designs]
    if compared.plain_test:
        rows.append(row("(a plain test)", compared.plain_test))
    meaning = (
        f"A winner improves each goal by {percent(compared.lift)}. "
        f"A trap gives treated {units} the same gain, "
        f"and takes it all from other {units}."
    )
    tables = [meaning, pd.DataFrame(rows).to_string(index=False), *by_duration(compared, single_units(spec))]
    return "\n\n".join(tables)


def recommendation(compared: Compared, spec: Spec) -> str:
    """Whether the experiment can tell, and if so by which design."""
    best = compared.checked
    units = nouns_of(spec).units
    if best.days:
        length = f" for {in_days(best.days)}" if compared.grows_with_days else ""
        return (
            f"This experiment can tell. Randomize {_named(best, spec)}{length}: a winner then ships "
            f"{best.ships_winner:.0%} of the time, and a trap {best.ships_trap:.0%}."
        )
    sentences = [
        f"This experiment cannot tell a lift of {percent(compared.lift)}: at best a winner would ship "
        f"{best.ships_winner:.0%} of the time, where a plan wants {POWER:.0%}."
    ]
    sentences += what_would_decide(best)
    if compared.plain_test and compared.plain_test.days:
        sentences.append(
            f"A plain test on the totals of the {units} would show it, "
            "and would ship a trap as well. Rely on "
            f"that only if you know that the change takes nothing from other {units}."
        )
    return " ".join(sentences)
