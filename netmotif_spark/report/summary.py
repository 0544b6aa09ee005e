"""The terminal summary: the decision, then each verdict with its parts and the naive figure."""

from collections.abc import Iterator
from textwrap import wrap

from netmotif_spark.decision.history import UsualSpillover
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.steps import lift_steps
from netmotif_spark.report.story import Story
from netmotif_spark.results.wording import estimated, explanation

WIDTH = 100


def summary(reading: RunResults, report: str | None) -> str:
    """What the terminal shows of a run."""
    run = reading.run
    counts = run.input_counts
    size = f"{counts['units']:,} units, {counts['edges']:,} edges"
    if reading.findings.nouns:
        size = reading.size.replace(" · ", ", ")
    lines = [f"{run.experiment}, {run.as_of}: {size}.", *wrap(reading.intervals, WIDTH)]
    for decision in reading.decisions:
        heading = reading.heading(decision)
        lines += [
            "",
            heading if decision.decision == "measured" else f"Decision: {heading}",
            *_paragraph(explanation(decision)),
        ]
        if assumed := reading.assumed(decision):
            lines.append("  If you know that to be so, add to each metric in the spec:")
            width = max(len(answer.metric) for answer in assumed)
            lines += [f"    {answer.metric:<{width}}  {answer.spec_line}" for answer in assumed]
    for answer in (it for variant in reading.variants for it in reading.of_variant(variant)):
        lines += ["", reading.title(answer), *_answer(Story.of(reading, answer))]
    failed = dict.fromkeys(row.check for answer in reading.answers for row in answer.warnings)
    lines += ["", f"Failed checks: {', '.join(failed)}"] if failed else []
    lines += ["", "Notes on the input", *(f"  - {note}" for note in run.notes)] if run.notes else []
    return "\n".join([*lines, "", f"Report: {report or 'not written'}"])


def history_lines(history: list[UsualSpillover]) -> Iterator[str]:
    """What the terminal shows of the usual spillover."""
    yield "Spillover per unit of direct effect, with 95% confidence intervals. No decision depends on it."
    for it in history:
        found = (
            "no estimate" if it.ratio is None else f"{it.ratio:.2f} [{it.ci_lower:.2f}, {it.ci_upper:.2f}]"
        )
        yield from ("", f"{it.metric}: {found}, over {it.experiments} experiment(s)")
        supported = "no statement" if it.supports == "any" else f"`spillover: {it.supports}`"
        yield from _paragraph(f"{it.reason} That supports {supported}.")


def _paragraph(text: str) -> list[str]:
    return wrap(
        text,
        WIDTH,
        initial_indent="  ",
        subsequent_indent="  ",
        break_on_hyphens=False,
        break_long_words=False,
    )


def _answer(story: Story) -> Iterator[str]:
    """The terminal's reader runs the analysis, so the stored reasons follow the plain words."""
    answer = story.answer
    yield f"  {story.lead}"
    if not answer.has_result:
        return
    yield from _paragraph(answer.verdict.interference or "")
    yield from _paragraph(answer.verdict.reason)
    steps = {f"{it.label[0].lower()}{it.label[1:]}": it.lift for it in lift_steps(answer)}
    arms = zip(("mean in control", "mean in treatment"), answer.arms, strict=False)
    means = {label: f"{arm.mean} ({arm.users})" if arm.users else arm.mean for label, arm in arms}
    figures = means | steps | answer.figures
    figures |= {"=".join(segment): answer.in_segment(segment) for segment in answer.segments}
    for effect in answer.found.saturations:
        if effect.estimand in ("direct", "spillover") and effect.status == "ok":
            named = "direct effect" if effect.arm is None else f"spillover on the {effect.arm}"
            figures[f"{named}, at a saturation of {100 * effect.saturation:g}%"] = estimated(effect)
    for row in answer.found.estimates:  # Those that the spec asked for by name.
        if row.selected and row.estimator == "near":
            figures[f"mean near {row.estimand}"] = estimated(row)
        elif row.selected and (row.estimator, row.estimand) == ("fractional_q", "tau"):
            figures["fractional q"] = estimated(row)
    width = max(map(len, figures))
    yield from (f"    {label:<{width}}  {shown}" for label, shown in figures.items())
