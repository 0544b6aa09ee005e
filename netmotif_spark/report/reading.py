"""A run's results in words. The terminal, the notebook and the report all read the stored verdict here."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isclose
from typing import Any, NamedTuple

from netmotif_spark.common.result_names import EstimatorName
from netmotif_spark.decision.assumptions import worse_end_only
from netmotif_spark.decision.bipartite import is_hopeless, others
from netmotif_spark.decision.claims import direct_claim
from netmotif_spark.decision.verdict import IF_ADDITIVE, concerns, interferes
from netmotif_spark.results.evidence import Nouns, Unadjusted
from netmotif_spark.results.findings import DIRECT_ESTIMATORS, Findings, MetricFindings
from netmotif_spark.results.records import Check, ClaimKind, Decision, Interval, SaturationEstimate, Verdict
from netmotif_spark.results.rows import TableRow, facts_from_row
from netmotif_spark.results.runs import RunFacts
from netmotif_spark.results.wording import estimated, interval, number, percent
from netmotif_spark.spec.metrics import Metric
from netmotif_spark.tables.older_rows import read_findings


def claimed(claim: ClaimKind, found: Interval | None, as_percent: bool = False) -> str:
    """An estimate and its interval, or for a bound only the end that it asserts."""
    if found is None or claim not in ("at_least", "at_most"):
        return interval(found, as_percent)
    end = found.lower if claim == "at_least" else found.upper
    return f"{claim.replace('_', ' ')} {percent(end) if as_percent else number(end)}"


def claimed_lift(verdict: Verdict) -> str:
    """A verdict's lift in percent, on the sides that it asserts."""
    return claimed(verdict.claim, verdict.relative_effect, as_percent=True)


def main_metric(spec: Mapping[str, Any]) -> str:
    """The first goal of a stored spec, or else its first metric."""
    metrics = spec["metrics"]
    goals = (it for it in metrics if it.get("guardrail") is None and it.get("better") != "neither")
    return next(goals, metrics[0])["name"]


class ArmShown(NamedTuple):
    """One arm of the scorecard."""

    mean: str
    users: str


@dataclass(frozen=True)
class Answer:
    """One metric and variant: its stored verdict, and the findings behind it."""

    verdict: Verdict
    found: MetricFindings
    spec: Mapping[str, Any]
    options: Metric

    @property
    def metric(self) -> str:
        return self.options.name

    @property
    def subject(self) -> str:
        quantile = self.options.quantile
        return f"{self.metric} (its {quantile:g} quantile)" if quantile else self.metric

    @property
    def has_result(self) -> bool:
        return self.found.has_result

    @property
    def interferes(self) -> bool:
        return interferes(self.verdict)

    @property
    def warnings(self) -> list[Check]:
        verdict = self.verdict
        failed = concerns(self.found.checks, verdict.claim, verdict.estimator, verdict.spillover)
        return [check for check in failed if check.severity != "remark"]

    @property
    def effect(self) -> str:
        """The verdict's number."""
        return claimed(self.verdict.claim, self.verdict.effect)

    @property
    def lift(self) -> str:
        return claimed_lift(self.verdict)

    @property
    def lift_if_additive(self) -> Interval | None:
        """With the sign of the change. Only where the experiment could not test a straight line."""
        verdict = self.verdict
        lift = Interval.of(
            verdict.lift_if_additive, verdict.lift_if_additive_lower, verdict.lift_if_additive_upper
        )
        control = self.found.pick("debiased", "mu0")
        return lift.times(-1) if lift and control and control.interval.estimate < 0 else lift

    @property
    def condition(self) -> str | None:
        """That lift, in a few words."""
        lift = self.lift_if_additive
        return f"{IF_ADDITIVE}, {interval(lift, as_percent=True)}" if lift else None

    @property
    def plain_lift(self) -> str:
        """As a dashboard has it. Where none was stored, as over a ramp, it is `naive`'s."""
        lift = self._lift("naive", None)
        control = self.found.pick("naive", "mu0")
        if self.verdict.plain_lift is None or control is None:
            return percent(lift.estimate) if lift else interval(None)
        return percent(self.verdict.plain_lift * (-1 if control.interval.estimate < 0 else 1))

    @property
    def arms(self) -> list[ArmShown]:
        """The control and the variant, as a query of the warehouse would give them: before CUPED."""
        rows = [self.found.pick("naive", estimand) for estimand in ("mu0", "mu1")]
        if None in rows:
            return []
        means = [row.estimate for row in rows if row]
        for plain in self.found.of_kind(Unadjusted):
            if plain.control_mean is not None:
                means = [plain.control_mean, plain.control_mean * (1 + plain.lift)]
        noun = self.found.nouns.units if self.found.nouns else "users"
        counts = [f"{row.units:,} {noun}" if row and row.units else "" for row in rows]
        return [ArmShown(number(mean, 4), count) for mean, count in zip(means, counts, strict=True)]

    @property
    def ordinary_lift(self) -> str:
        """That of an ordinary A/B test, with its interval for one look."""
        return self.lift_by("naive")

    @property
    def direct_standing(self) -> str | None:
        """Whether treated users clearly did better or worse, or just differed, at the verdict's own level."""
        effect = direct_claim(self.found).effect(1 - self.verdict.confidence)
        if effect is None or effect.holds(0):
            return None
        if self.options.better == "neither":
            return "changes"
        return "better" if self.options.sign * effect.estimate > 0 else "worse"

    def lift_by(self, estimator: EstimatorName, segment: tuple[str, str] | None = None) -> str:
        """With the sign of the change, whatever that of the control's mean."""
        return interval(self._lift(estimator, segment), as_percent=True)

    def _lift(self, estimator: EstimatorName | None, segment: tuple[str, str] | None) -> Interval | None:
        lift = self.found.pick(estimator, "lift", segment)
        control = self.found.pick(estimator, "mu0", segment)
        sign = -1 if control and control.interval.estimate < 0 else 1
        return lift.interval.times(sign) if lift else None

    @property
    def spillover_allowed(self) -> str:
        """What the data leave open, with nothing stated."""
        lower = self.verdict.spillover_lower
        upper = self.verdict.spillover_upper
        if lower is not None and upper is not None:
            return f"{self._in_percent(lower)} to {self._in_percent(upper)}"
        if lower is not None:
            return f"{self._in_percent(lower)} or more"
        return "anything" if upper is None else f"{self._in_percent(upper)} or less"

    @property
    def tipping_point(self) -> str | None:
        point = self.verdict.tipping_point
        return None if point is None else f"{'below' if point < 0 else 'above'} {self._in_percent(point)}"

    def _in_percent(self, change: float) -> str:
        """Of the control's mean, as a lift is. In the metric's own units where that has no lift."""
        direct = self.found.direct_estimator
        effect = self.found.pick(direct)
        lift = self._lift(direct, None)
        if not (effect and effect.estimate and lift and lift.estimate):
            return number(change)
        share = change * lift.estimate / effect.estimate
        return percent(share, 1 if abs(share) >= 0.001 else 2)

    @property
    def spec_line(self) -> str | None:
        """What to add to the metric, to make `decision_if_assumed` the decision."""
        return self.verdict.spillover_if_assumed and f"spillover: {self.verdict.spillover_if_assumed}"

    def in_segment(self, segment: tuple[str, str]) -> str:
        """Its lift under a launch to everyone. `feedback` has no segments, and `debiased` stands in."""
        verdict = self.verdict
        if verdict.estimator == "feedback":
            return f"{self.lift_by('debiased', segment)} (friends only)"
        if verdict.claim == "none" and self.lift_if_additive:
            return f"{self.lift_by('debiased', segment)} (if friends' effects add up)"
        lift = self._lift(verdict.estimator, segment)
        kind = verdict.claim
        if verdict.spillover == "not_harmful" and verdict.estimator in DIRECT_ESTIMATORS:
            kind = worse_end_only(self.options.sign)
        shown = claimed(kind, lift, as_percent=True)
        power = self.found.check("power")
        is_widened = (
            power and not power.passed and (verdict.claim, verdict.estimator) == ("about", "debiased")
        )
        return f"{shown} (friends only)" if lift and is_widened else shown

    @property
    def on_the_segments(self) -> str:
        """Whether they differ, in a sentence."""
        tested = self.found.check("segments_differ")
        if tested is None:
            return "These segments are too small to compare."
        if tested.passed:
            return "The gaps between the segments could be chance."
        return f"{tested.detail.rpartition(' (')[0]}, by more than chance would explain."

    @property
    def launch(self) -> str:
        """The subject of a sentence on its verdict."""
        if self.found.is_holdout:
            return "The launches"
        nouns = self.found.nouns
        enrolled = f"the {nouns.units} of the experiment" if nouns else "every enrolled user"
        return f"Treating {enrolled}" if self.spec.get("launch") == "enrolled" else "A full launch"

    @property
    def changes(self) -> str:
        """The verb of that sentence."""
        return "changed" if self.found.is_holdout else "would change"

    @property
    def by_saturation(self) -> list[tuple[str, ...]]:
        """In two stages: each saturation, its clusters, its direct effect, and its spillover in each arm."""
        rows: dict[tuple[Any, ...], SaturationEstimate] = {
            (it.saturation, it.estimand, it.arm): it for it in self.found.saturations if it.status == "ok"
        }
        columns = ("direct", None), ("spillover", "control"), ("spillover", "treated")
        clusters = {it.saturation: it.clusters for it in self.found.saturations}
        return [
            (
                f"{100 * share:g}%",
                f"{count:,}",
                *(estimated(rows.get((share, *column))) for column in columns),
            )
            for share, count in clusters.items()
        ]

    @property
    def is_adjusted(self) -> bool:
        """Whether a pre-period or covariates are taken out of its `naive` figure."""
        plain = self.verdict.plain_lift
        naive = self.verdict.naive_lift
        return plain is not None and naive is not None and not isclose(plain, naive, abs_tol=1e-9)

    @property
    def figures(self) -> dict[str, str]:
        """The numbers behind the verdict, by their labels, for a data scientist."""
        nouns = self.found.nouns
        figures = {f"change, on average over the {nouns.members if nouns else 'users'}": self.effect}
        figures |= self._of_an_audience(self.found.nouns) if self.found.nouns else self._of_users()
        if self.tipping_point:
            figures["spillover that would undo the direct effect"] = self.tipping_point
            figures["spillover that the data allow"] = self.spillover_allowed
        return {label: shown for label, shown in figures.items() if shown != interval(None)}

    def _of_an_audience(self, nouns: Nouns) -> dict[str, str]:
        """The plain test, and what lies between it and a launch."""
        found = self.found
        figures = {"change in the plain test": estimated(found.pick(found.direct_estimator))}
        if is_hopeless(found):
            return figures
        if taken := found.pick("debiased", "taken_share"):
            figures[f"share of it taken from {others(nouns)}"] = "{:.0%} [{:.0%}, {:.0%}]".format(
                *taken.interval
            )
        if self.verdict.estimator != "debiased":
            figures["lift with nothing stated"] = self.lift_by("debiased")
        return figures

    def _of_users(self) -> dict[str, str]:
        figures = {}
        pick = self.found.pick
        direct, spillover = "from own arm", "from friends"
        if self.found.saturations:
            direct, spillover = "between the arms", "from friends, beyond that"
        elif self.spec["design"].get("cluster"):
            direct, spillover = "from own cluster", "from other clusters"
        if (self.verdict.claim, self.verdict.estimator) == ("about", "debiased"):
            figures[direct] = estimated(pick("debiased", "direct"))
            figures[spillover] = estimated(pick("debiased", "spillover"))
            if self.spec["launch"] == "everyone":
                figures["enrolled users alone"] = estimated(pick("debiased", "tau_enrolled"))
        if self.verdict.estimator == "pairs":
            figures[direct] = estimated(pick("pairs", "direct"))
            figures["from the other user"] = estimated(pick("pairs", "spillover"))
            figures["from third parties, if any"] = estimated(pick("pairs", "third_parties"))
        elif pick("pairs"):
            figures["by pairs of users"] = estimated(pick("pairs"))
            figures["by pairs, as a lift"] = self.lift_by("pairs")
        figures["within-phase difference" if self.is_over_phases else "naive difference"] = estimated(
            pick("naive")
        )
        figures["weighted by chance"] = estimated(pick("ipw"))
        figures["between clusters, adjusted"] = estimated(pick("cluster_adjusted"))
        return figures

    @property
    def is_over_phases(self) -> bool:
        """Whether its figure is put together from a ramp's phases."""
        return any(row.variance_method == "phases" for row in self.found.estimates)

    @property
    def segments(self) -> list[tuple[str, str]]:
        if self.options.quantile:
            return []
        pairs = ((row.segment, str(row.segment_value)) for row in self.found.estimates if row.segment)
        return list(dict.fromkeys(pairs))


@dataclass(frozen=True)
class RunResults:
    """One published run."""

    run: RunFacts
    findings: Findings

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> "RunResults":
        """From Arrow tables."""
        return cls.from_rows({name: table.to_pylist() for name, table in tables.items()})

    @classmethod
    def from_rows(cls, rows: Mapping[str, list[TableRow]]) -> "RunResults":
        """From one run's rows, by table."""
        return cls(facts_from_row(rows["runs"][0]), read_findings(rows))

    @cached_property
    def metrics(self) -> list[Metric]:
        return [Metric.model_validate(metric) for metric in self.run.spec["metrics"]]

    @property
    def variants(self) -> list[str]:
        return self.run.spec["units"].get("treated", ["1"])

    @property
    def decisions(self) -> list[Decision]:
        return sorted(self.findings.decisions, key=lambda it: self.variants.index(str(it.variant)))

    @cached_property
    def answers(self) -> list[Answer]:
        answers = []
        for metric in self.metrics:
            for variant in self.variants:
                found = self.findings.about(metric.name, variant)
                answers.append(Answer(found.verdicts[0], found, self.run.spec, metric))
        return answers

    @property
    def intervals(self) -> str:
        """What the brackets mean."""
        level = f"{self.run.spec['confidence'] * 100:g}%"
        night = self.decisions[0].night
        nights = self.decisions[0].nights
        if night is None or nights is None:
            return f"Brackets hold {level} confidence intervals, for one look."
        changes = [
            check
            for check in self.findings.checks
            if check.check == "spec_changes" and check.severity == "caution"
        ]
        if changes:
            meaning = f"The spec has changed, so sequential testing no longer holds the intervals to {level}."
        else:
            meaning = (
                f"Brackets hold {level} confidence intervals. Those of the total effect use sequential "
                "testing, so they are safe to read every night."
            )
        when = f"Night {night} of {nights}" if night <= nights else f"Finished on night {nights}"
        return f"{when}. {meaning}"

    @property
    def size(self) -> str:
        """Who took part, in a few words."""
        counts = self.run.input_counts
        if nouns := self.findings.nouns:
            return (
                f"{counts['units']:,} {nouns.units} · {counts['members']:,} {nouns.members} · "
                f"{counts['edges']:,} ties"
            )
        return f"{counts['units']:,} users · {counts['edges']:,} friendships"

    @property
    def named_phase(self) -> str | None:
        """In a ramp, what the paper's estimators ran on."""
        named = next((phase for phase in self.findings.phases if phase.is_named), None)
        return f"phase {named.phase} (from {named.start})" if named else None

    def of_variant(self, variant: str | None) -> list[Answer]:
        """In the order of the spec's metrics."""
        return [answer for answer in self.answers if answer.verdict.variant == variant]

    def title(self, answer: Answer) -> str:
        """The metric, and its variant if there are several."""
        return f"{answer.metric} ({answer.verdict.variant})" if len(self.variants) > 1 else answer.metric

    def assumed(self, decision: Decision) -> list[Answer]:
        """Those whose assumptions `decision_if_assumed` needs."""
        return [
            answer
            for answer in self.answers
            if answer.verdict.variant == decision.variant and answer.spec_line
        ]

    def heading(self, decision: Decision) -> str:
        """A decision's headline, and its variant if there are several."""
        words = str(decision.headline)
        return f"{words} ({decision.variant})" if len(self.variants) > 1 else words
