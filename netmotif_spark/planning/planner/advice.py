"""A plan in words: its table, the design to take, what to type, and whether to trust it."""

import shlex
from collections.abc import Iterator
from datetime import timedelta
from math import hypot

import pandas as pd
from scipy.special import bdtrc

from netmotif_spark.planning.assignment import Lottery
from netmotif_spark.planning.before_launch import Unlaunched
from netmotif_spark.planning.planner.comparison import CLUSTERS_BESIDE_COINS, FEW_TRAPS, Compared
from netmotif_spark.planning.planner.durations import DesignOutlook
from netmotif_spark.planning.planner.outlook import MOST_DAYS, POWER
from netmotif_spark.results.wording import listed

FOLDER = "assignment"
BY_COINS = "a coin per user"
BEYOND_CHANCE = 0.01


def percent(share: float) -> str:
    """Writes a share in percent, to three digits."""
    return f"{100 * share:.3g}%"


def in_days(count: int) -> str:
    """Such as "3 days"."""
    return f"{count} day" if count == 1 else f"{count} days"


def rate(share: float, error: float) -> str:
    """Such as "81% ± 6", with the error in points."""
    return f"{share:.0%} ± {100 * error:.0f}"


def _named(design: DesignOutlook, bernoulli: str = BY_COINS) -> str:
    if design.saturations:
        return f"{design.clusters:,} clusters in two stages"
    return f"{design.clusters:,} clusters" if design.clusters else bernoulli


def table(compared: Compared) -> str:
    """A row per design, under a line that says what the columns mean."""

    def days(count: int | None) -> str:
        if not compared.grows_with_days:
            return "too few users" if count is None else "enough users"
        return f"over {MOST_DAYS}" if count is None else str(count)

    rows = pd.DataFrame(
        {
            "design": _named(it),
            "edges cut": f"{it.edges_cut:.0%}",
            "days": days(it.days),
            "for the goals": days(it.days_for_goals),
            "for the guardrails": days(it.days_for_guardrails),
            "ships a winner": rate(it.ships_winner, it.ships_winner_error),
            "ships a trap": rate(it.ships_trap, it.ships_trap_error),
        }
        for it in compared.designs
    )
    if compared.designs[0].days_for_guardrails == 0:
        rows = rows.drop(columns=["for the goals", "for the guardrails"])
    meaning = (
        f"A winner improves each goal by {percent(compared.lift)}. A trap gives treated users the same "
        "gain, and takes it from their friends.\n"
        'To ship here includes "Ship, if", which takes friends to be unharmed. ± is the error, in points.'
    )
    if two_stages := next((it.saturations for it in compared.designs if it.saturations), None):
        meaning += (
            f"\nIn two stages, each cluster draws a share to treat (--saturations {two_stages}). That also "
            "tells the direct effect from spillover."
        )
    return "\n\n".join([meaning, rows.to_string(index=False), *by_duration(compared)])


def by_duration(compared: Compared, bernoulli: str = BY_COINS) -> list[str]:
    """A heading and a table of the designs at equal durations, with what each could show."""
    rows = []
    for days in (it.days for it in compared.designs[0].by_duration):
        for design in compared.designs:
            own = design.after(days)
            rows.append(
                {
                    "days": days,
                    "design": _named(design, bernoulli),
                    "ships a winner": rate(own.ships_winner, own.ships_winner_error),
                    "ships a trap": rate(own.ships_trap, own.ships_trap_error),
                    "minimum detectable effect": percent(own.minimum_detectable)
                    if own.minimum_detectable
                    else "none",
                }
            )
    frame = pd.DataFrame(rows)
    meaning = (
        f"The minimum detectable effect is the least total effect that shows {POWER:.0%} of the time with "
        "nothing assumed about spillover."
    )
    if not compared.grows_with_days:
        return [meaning, frame.iloc[: len(compared.designs), [1, -1]].to_string(index=False)]
    return [f"At equal durations. {meaning}", frame.to_string(index=False)]


def recommendation(compared: Compared) -> str:
    """The design to take in a sentence, and then what stands against it."""
    best = compared.checked
    if best.days is None:
        return _no_design(compared)
    length = f" for {in_days(best.days)}" if compared.grows_with_days else ""
    units = _named(best, "single users")
    sentences = [
        f"Randomize {units}{length}: a winner then ships {best.ships_winner:.0%} of the time, "
        f"and a trap {best.ships_trap:.0%}."
    ]
    sentences += _against_coins(compared)
    if best.ships_trap > FEW_TRAPS:
        sentences.append("Rely on the result only if you know that the change takes nothing from friends.")
    if not compared.grows_with_days:
        sentences.append("No metric gains from more days, so run until the metrics are complete.")
    return " ".join(sentences)


def _against_coins(compared: Compared) -> list[str]:
    """Why traps ship as they do with and without clusters, both at the duration that is recommended."""
    best = compared.checked
    bernoulli, *clustered = compared.designs
    assert best.days is not None
    days = best.days
    if not clustered:
        return ["There are too few users for clusters."] * (best.ships_trap > FEW_TRAPS)
    rival = best if best.clusters else min(clustered, key=lambda it: it.after(days).ships_trap)
    by_coins = bernoulli.after(days)
    by_clusters = rival.after(days)
    sentences = [
        f"With a coin per user a trap looks just like a winner, and ships {by_coins.ships_trap:.0%} of the "
        "time: only the test for harm to friends can stop it.",
        f"Under {_named(rival)}, {max(rival.trap_left, 0):.0%} of its gain is left, and it ships "
        f"{by_clusters.ships_trap:.0%} of the time.",
    ]
    error = hypot(by_coins.ships_trap_error, by_clusters.ships_trap_error)
    if by_clusters.ships_trap - by_coins.ships_trap > error:
        sentences.append(
            "That is more often, because a lift this large shows even in what is left, and clusters weaken "
            "that test: fewer of a user's friends have an arm of their own."
        )
    elif abs(by_clusters.ships_trap - by_coins.ships_trap) <= error:
        sentences.append("That gap is within the plan's error.")
    if not best.clusters and by_clusters.ships_winner < POWER:
        sentences.append(
            f"Those clusters would ship a winner only {by_clusters.ships_winner:.0%} of the time."
        )
    return sentences


def _no_design(compared: Compared) -> str:
    quickest = max(compared.designs, key=lambda it: it.ships_winner)
    slow = [name for name, days in quickest.days_by_metric.items() if days is None]
    cause = (
        f"{listed(slow)} would still be too noisy" if slow else "the guardrails would too often be unclear"
    )
    sentences = [
        f"No duration would do: after {MOST_DAYS} days under {_named(quickest)}, {cause}, and a winner "
        f"would ship {quickest.ships_winner:.0%} of the time, where a plan wants {POWER:.0%}."
    ]
    sentences += what_would_decide(quickest)
    sentences.append(
        "More days do not remove the noise that stays with a user. More users do, and so may `pre_days` or "
        "`winsorize` on the metric."
    )
    return " ".join(sentences)


def steps(compared: Compared, unlaunched: Unlaunched) -> Iterator[str]:
    """The command and the spec lines for the recommended design."""
    best = compared.checked
    spec = unlaunched.spec
    if best.days is None:
        return
    saturations = (unlaunched.saturations or CLUSTERS_BESIDE_COINS) if best.saturations else None
    units_line, design_line, *_ = Lottery(unlaunched.shares, 0, saturations).spec_lines(
        FOLDER, bool(best.clusters)
    )
    # The command takes a spec's own saturations, unless a split is given.
    split = f"--saturations {best.saturations} " if best.saturations else ""
    if unlaunched.saturations and not best.saturations:
        split = (
            "--shares "
            + shlex.quote(",".join(f"{it}={share:g}" for it, share in unlaunched.shares.items()))
            + " "
        )
    if best.clusters:
        yield f"Make the assignment, and serve each {'unit its' if spec.audience else 'user their'} `arm`:"
        yield (
            f"  netmotif cluster --spec {shlex.quote(unlaunched.path)} --clusters {best.clusters} "
            f"{split}--out {FOLDER}"
        )
    yield "Then put in the spec:" if best.clusters else "Put in the spec:"
    is_assignment_enough = not (unlaunched.columns or unlaunched.is_triggered)
    if best.clusters and is_assignment_enough:
        yield f"  {units_line}"
    yield f"  {design_line}"
    # That lasts as the launches do.
    if compared.grows_with_days and spec.start and not unlaunched.is_holdout:
        yield f"  start: {spec.start}"
        yield f"  end: {spec.start + timedelta(best.days - 1)}"
    if best.clusters and not is_assignment_enough:
        columns = "`cluster`, `saturation` and `arm`" if saturations else "`cluster` and `arm`"
        yield f"Add the assignment's {columns} to your units table, by `id`."


def trust(compared: Compared, confidence: float, bernoulli: str = BY_COINS) -> Iterator[str]:
    """A few lines on how often a verdict was false."""
    nothing = compared.with_nothing
    planted = compared.with_the_lift
    past = compared.past
    days = f" from {past.first_day} to {past.last_day}" if past else ""
    yield (
        f"Can you trust it? Your own values{days} were randomized {nothing.experiments} times, by "
        f"{_named(compared.checked, bernoulli)}."
    )
    decided = nothing.shipped + nothing.rolled_back
    yield (
        f"  With nothing planted, {_share(nothing.false_verdicts, nothing.verdicts)} of the verdicts were "
        f"false, and {_share(decided, nothing.experiments)} of the experiments ended in ship or roll back."
    )
    yield (
        f"  With the lift planted, {_share(planted.false_verdicts, planted.verdicts)} of the verdicts were "
        f"false, and {_share(planted.rolled_back, planted.experiments)} of the winners were rolled back."
    )
    promised = 1 - confidence
    p_value = min(bdtrc(it.false_verdicts - 1, it.verdicts, promised) for it in (nothing, planted))
    if p_value < BEYOND_CHANCE:
        yield (
            f"  That is more than the {percent(promised)} that is promised, so take the intervals as too "
            "narrow. Cap a metric that a few people dominate with `winsorize`, and plan again."
        )
    else:
        yield f"  That is in line with the {percent(promised)} that is promised."


def _share(count: int, total: int) -> str:
    return f"{count / total:.1%} ({count} of {total})"


def what_would_decide(design: DesignOutlook) -> list[str]:
    """Says what lift or margin a design needs, if no duration is enough."""
    sentences = []
    if design.days_for_goals is None and design.least_lift:
        sentences.append(f"The least lift that would show is about {percent(design.least_lift)}.")
    if design.days_for_guardrails is None:
        sentences.append("A wider margin would let a guardrail clear.")
    return sentences
