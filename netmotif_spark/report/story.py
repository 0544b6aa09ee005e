"""One metric for a product manager: what a launch would do, what that rests on, and what to do next.

Every figure here is the stored verdict's, or a check's own. P-values and allowances are left to the details.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from netmotif_spark.common.result_names import CheckName
from netmotif_spark.decision.assumptions import in_words
from netmotif_spark.decision.bipartite import is_hopeless
from netmotif_spark.decision.claims import asserted
from netmotif_spark.decision.doubts import bounded_doubts
from netmotif_spark.decision.verdict import IF_ADDITIVE
from netmotif_spark.report.reading import Answer, RunResults
from netmotif_spark.results.records import Basis, Check, Decision, Interval, Standing
from netmotif_spark.results.wording import in_digits, interval

Tone = Literal["good", "bad", "doubtful", "open"]
MOST_CAUTIONS = 2
P_VALUE = re.compile(r" \(p [=<] [\d.e-]+\)|; (adjusted )?p = [\d.e-]+")
LABELS: dict[Standing, str] = {
    "better": "better",
    "worse": "worse",
    "within_margin": "within its margin",
    "beyond_margin": "beyond its margin",
    "changed": "changes",
    "unclear": "unclear",
}
# These checks' own words suit any reader. The others' are for whoever runs the analysis.
PLAINLY_WORDED: tuple[CheckName, ...] = (
    "extrapolation",
    "overlap",
    "fading",
    "new_ties",
    "dominant_units",
    "open_windows",
    "phases_used",
)
IN_PLAIN_WORDS: dict[CheckName, str] = {
    "spec_changes": "The experiment's rules were changed after it began.",
    "sample_ratio": "The arms are not the sizes that they should be (a sample ratio mismatch).",
    "late_events": "Some of the events are missing, or have not arrived yet.",
    "pre_period": "The arms already differed before the experiment began.",
    "covariate_balance": "The arms differ in something that the experiment should not have changed.",
    "matching_events": "No event at all counts towards it, so it may be defined wrongly.",
    "matching_ids": "None of its events belongs to a user of the experiment.",
    "repeated_events": "One arm logs some events twice.",
    "rows_left_out": "One arm has lost more of its data than the other.",
    "exposure_timing": "The arms log the start of the experience at different moments.",
    "mixed_units": "It adds up amounts in different currencies or units.",
    "graph_coverage": "Much of the activity is off the graph, so the figure leans on an assumption.",
    "graph_age": "The graph holds ties from after the start.",
    "outside_friends": "Many friends are outside the experiment, and are assumed to respond alike.",
    "outside_units": "Much of the activity is outside the experiment, and is assumed to respond alike.",
    "empty_by_arm": "The arms differ in how many users have this metric at all.",
    "curvature": "The effect does not grow evenly as more users get the change.",
    "saturation_curve": "The effect does not grow evenly as more of a cluster gets the change.",
    "reach": "The effect spreads beyond users' own friends.",
    "precision": "There are too few users to say more.",
    "winsorize": "A cap on large values takes away much of this metric.",
}
TAKEN_FOR_GRANTED: dict[Basis | None, str] = {
    "additive": "It assumes that friends' effects add up.",
    "feedback": "It assumes that the effect passes on from friend to friend.",
}
ANY_OTHER = "A check of the data failed."
ASK = "Ask whoever runs the analysis to look at the details."


@dataclass(frozen=True)
class Story:
    answer: Answer
    decision: Decision

    @classmethod
    def of(cls, reading: RunResults, answer: Answer) -> "Story":
        """With its variant's decision."""
        return cls(
            answer,
            next(decision for decision in reading.decisions if decision.variant == answer.verdict.variant),
        )

    @property
    def is_invalid(self) -> bool:
        return self.decision.decision == "unhealthy" or any(
            warning.severity == "invalidates" for warning in self.answer.warnings
        )

    @property
    def is_blocked(self) -> bool:
        return any(warning.severity == "blocks" for warning in self.answer.warnings)

    @property
    def standing(self) -> Standing:
        assert self.answer.verdict.standing is not None
        return "unclear" if self.is_invalid else self.answer.verdict.standing

    @property
    def label(self) -> str:
        if self.is_invalid:
            return "do not use"
        if self.direct_standing:
            return f"total unclear, direct effect {self.direct_standing}"
        return LABELS[self.standing] + (", with care" if self.answer.verdict.trust == "care" else "")

    @property
    def direct_standing(self) -> str | None:
        """What became of treated users, where that is clear and the total effect is not."""
        is_open = self.standing == "unclear" and not (self.is_invalid or self.is_blocked)
        says_nothing = asserted(self.answer.verdict.claim, self.answer.verdict.effect).holds(0)
        return self.answer.direct_standing if is_open and says_nothing else None

    @property
    def tone(self) -> Tone:
        """Only a gain, or a guardrail that holds, with nothing to call for care, is `good`."""
        if self.is_invalid or self.standing in ("worse", "beyond_margin"):
            return "bad"
        if self.answer.verdict.trust == "care" or self.direct_standing == "worse":
            return "doubtful"
        return "good" if self.standing in ("better", "within_margin") else "open"

    @property
    def lead(self) -> str:
        """What a launch would do, in percent wherever the metric has a lift."""
        answer = self.answer
        verdict = answer.verdict
        if not answer.has_result:
            return verdict.reason
        launch = answer.launch
        figure = verdict.relative_effect or verdict.effect
        if figure is None and answer.lift_if_additive:
            return self._conditional_lead(answer.lift_if_additive)
        if figure is None:
            does = "did" if answer.found.is_holdout else "would do"
            return (
                f"This experiment cannot tell what {launch[0].lower()}{launch[1:]} {does} to "
                f"{answer.subject}."
            )
        estimate, lower, upper = in_digits(figure, as_percent=verdict.relative_effect is not None)
        start = f"{launch} {answer.changes} {answer.subject} by"
        if verdict.claim == "about" and figure.holds(0):
            return f"{start} anywhere from {lower} to {upper} ({self._interval}), which includes no change."
        if verdict.claim == "about":
            return f"{start} about {estimate} ({self._interval}: {lower} to {upper})."
        return f"{start} at least {lower}." if verdict.claim == "at_least" else f"{start} at most {upper}."

    def _conditional_lead(self, lift: Interval) -> str:
        launch = self.answer.launch
        estimate, lower, upper = in_digits(lift, as_percent=True)
        return (
            f"{IF_ADDITIVE}, {launch[0].lower()}{launch[1:]} {self.answer.changes} {self.answer.subject} by "
            f"about {estimate} ({self._interval}: {lower} to {upper})."
        )

    @property
    def _interval(self) -> str:
        return f"{100 * self.answer.spec['confidence']:g}% confidence interval"

    @property
    def body(self) -> list[str]:
        """A few short sentences, to follow the `lead`."""
        if not self.answer.has_result:
            return []
        if self.is_invalid:
            return ["Do not decide from this figure.", *self._cautions(), ASK]
        directly = list(self._directly())
        return [
            *self._against_the_bar(),
            *self._rests_on(),
            *directly,
            *self._cautions()[: MOST_CAUTIONS - len(directly)],
            *self._next(),
        ]

    def _against_the_bar(self) -> Iterator[str]:
        answer = self.answer
        metric = answer.options
        figure: Interval | None = answer.verdict.effect
        if figure is None or answer.found.is_holdout:
            return
        if self.is_blocked:
            yield "That cannot be decided on yet."
            return
        if metric.guardrail is not None:
            limit = (
                f"the {'rise' if metric.better == 'lower' else 'fall'} of {100 * metric.guardrail:g}% "
                "that is allowed"
            )
            words = {"within_margin": "That is within", "beyond_margin": "That goes beyond"}
            yield f"{words.get(self.standing, 'It is not shown to stay within')} {limit}."
        elif self.standing == "unclear" and not asserted(answer.verdict.claim, figure).holds(0):
            yield "That is not enough to decide on: the bar is higher when several things are tested at once."

    def _directly(self) -> Iterator[str]:
        answer = self.answer
        lift = answer.lift_by(answer.found.direct_estimator)
        is_told_below = answer.lift_if_additive or answer.found.nouns
        if is_told_below or lift == interval(None):
            return
        if answer.found.is_holdout:
            yield f"The users with the launches differ from those held out by {lift}."
        elif self.direct_standing:
            yield f"Treated users clearly differ from the control group, by {lift}."

    def _rests_on(self) -> Iterator[str]:
        answer = self.answer
        verdict = answer.verdict
        found = answer.found
        graph = found.along_the_graph
        if verdict.spillover and verdict.spillover != "any":
            yield (
                "This assumes, as your team stated, that "
                f"{in_words({answer.options: verdict.spillover}, found)}."
            )
        elif found.nouns:
            if found.pick(found.direct_estimator) and verdict.interference:
                yield verdict.interference
            if verdict.assumes == "additive":
                yield f"It assumes that the effects of {found.nouns.units} add up."
            if verdict.effect and graph and graph.along < 1:
                yield (
                    f"It assumes that new ties, which carry {1 - graph.along:.0%} of the activity, "
                    "matter as old ones do."
                )
        elif verdict.claim in ("at_least", "at_most") and verdict.estimator:
            way = "raises" if verdict.claim == "at_least" else "lowers"
            yield f"The full size cannot be told, and this assumes that treating friends only ever {way} it."
            if answer.condition:
                yield f"{answer.condition}."
        elif answer.lift_if_additive:
            measured = answer.lift_by(found.direct_estimator)
            yield f"The experiment could not test that. It measured the gap between the arms: {measured}."
        elif verdict.effect and verdict.estimator:
            yield (
                "Much of that is what users do to their friends."
                if self._is_mostly_friends
                else "This counts what users do to their friends, as well as their own response."
            )
            if verdict.assumes in TAKEN_FOR_GRANTED:
                yield TAKEN_FOR_GRANTED[verdict.assumes]

    @property
    def _is_mostly_friends(self) -> bool:
        effect = self.answer.verdict.effect
        direct = self.answer.found.pick(self.answer.found.direct_estimator)
        if not (effect and direct and self.answer.interferes) or effect.holds(0):
            return False
        return direct.interval.estimate / effect.estimate < 0.75 and not effect.holds(
            direct.interval.estimate
        )

    def _cautions(self) -> list[str]:
        """The gravest first."""
        answer = self.answer
        warnings = answer.warnings
        if self.is_invalid:
            warnings = [warning for warning in warnings if warning.severity == "invalidates"]
        elif answer.verdict.trust == "yes":
            return []
        warnings = sorted(warnings, key=lambda it: (it.severity != "blocks", it.check not in PLAINLY_WORDED))
        sentences = list(dict.fromkeys(map(_plainly, warnings)))
        stated = answer.options.spillover
        if stated != "any" and answer.verdict.spillover == "any" and not self.is_invalid:
            sentences.insert(0, "What your team stated about this metric could not be assumed.")
        if not sentences and answer.verdict.trust == "care" and answer.verdict.claim == "about":
            return ["It also leans on an assumption that the data do not confirm, which the details give."]
        return sentences[:MOST_CAUTIONS]

    def _next(self) -> Iterator[str]:
        if (
            self.standing != "unclear"
            or self.answer.options.role == "neither"
            or self.decision.is_conditional
            or self.answer.found.is_holdout
        ):
            return
        if self.is_blocked or (
            self.decision.decision == "inconclusive" and bounded_doubts(self.answer.found)
        ):
            yield ASK
        elif is_hopeless(self.answer.found):
            yield "More days are unlikely to help. Plan another design."
        elif self.decision.decision == "keep_running":
            yield "Let the experiment run on."
        elif self.decision.decision in ("inconclusive", "no_difference"):
            yield "To learn more, plan a larger experiment."


def _plainly(check: Check) -> str:
    if check.check in PLAINLY_WORDED:
        return without_p_values(check.detail)
    return IN_PLAIN_WORDS.get(check.check, ANY_OTHER)


def without_p_values(text: str) -> str:
    """A stored sentence, for a reader who has no use for them."""
    return P_VALUE.sub("", text)
