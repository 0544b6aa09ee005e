"""The report's charts, as SVG data URIs: an image can hold no script and make no request."""

import base64
import io
import re
from collections import defaultdict
from datetime import timedelta
from itertools import count
from typing import Any

import numpy as np
from matplotlib.dates import DateFormatter, DayLocator
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from netmotif_spark.common.result_names import Estimand
from netmotif_spark.report.nights import NightlyEffect
from netmotif_spark.report.reading import Answer

COLOURS = {"hajek": "#1f6fb2", "adjusted": "#c2571a", "naive": "#6b7280", "verdict": "#23794a"}
MARKERS = {"about": "o", "at_least": "^", "at_most": "v"}
ARM_COLOURS = {"control": "#6b7280", "treated": "#1f6fb2"}


def _canvas(width: float, height: float = 2.8) -> tuple[Figure, Any]:
    """Styled on the figure itself: Matplotlib's global settings are the caller's, and other threads'."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(left=0.62 / width, right=0.97, top=0.96, bottom=0.48 / height)
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _uri(figure: Figure) -> str:
    buffer = io.StringIO()
    numbers = defaultdict[str, int](count().__next__)
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    # Its ids are random. Numbering them makes a rebuilt report the same as the first.
    svg = re.sub(r'(?<=["#])[mp][0-9a-f]{10}\b', lambda found: f"n{numbers[found[0]]}", buffer.getvalue())
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def response(answer: Answer) -> str:
    """Each arm's mean by the treated share of friends, and the line that `debiased` follows to a launch."""
    figure, axes = _canvas(5)
    for arm, colour in ARM_COLOURS.items():
        rows = [row for row in answer.found.response if row.arm == arm]
        point = {row.point: row for row in rows}
        bins = sorted((row for row in rows if row.point == "bin"), key=lambda row: row.share)
        shares, means, errors = np.array([(it.share, it.mean, it.std_error) for it in bins]).reshape(-1, 3).T
        axes.errorbar(
            shares, means, 2 * errors, fmt="o", color=colour, markersize=3.5, linewidth=0.8, label=arm
        )
        low = point["lowest"]
        high = point["highest"]
        start = point["experiment"]
        end = point["launch"]
        axes.axvspan(low.share, high.share, color=colour, alpha=0.07, linewidth=0)
        edge = (high if arm == "treated" else low).share
        line = np.array(sorted((row.share, row.mean) for row in (start, end)))
        at_edge = np.interp(edge, line[:, 0], line[:, 1])
        axes.plot([start.share, edge], [start.mean, at_edge], color=colour)
        axes.plot([edge, end.share], [at_edge, end.mean], color=colour, linestyle="--")
        axes.errorbar(
            end.share, end.mean, 2 * (end.std_error or 0), fmt="D", color=colour, markerfacecolor="white"
        )
    axes.set(xlim=(-0.04, 1.04), xlabel="Friends treated")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.subplots_adjust(top=0.89)
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return _uri(figure)


def by_saturation(answer: Answer) -> str:
    """Each arm's mean against the share of its cluster that is treated."""
    figure, axes = _canvas(5)
    means = [it for it in answer.found.saturations if it.estimand == "adjusted_mean" and it.status == "ok"]
    for arm, colour in ARM_COLOURS.items():
        rows = [row for row in means if row.arm == arm]
        shares = [row.saturation for row in rows]
        estimates, lower, upper = np.array([row.interval for row in rows]).reshape(-1, 3).T
        axes.plot(shares, estimates, "o-", color=colour, markersize=4, label=arm)
        axes.vlines(shares, lower, upper, color=colour, alpha=0.6)
    axes.set(xlim=(-0.04, 1.04), xlabel="Share of the cluster treated")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.subplots_adjust(top=0.89)
    axes.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.98))
    return _uri(figure)


def ramp_over_time(answer: Answer) -> str:
    """The share treated in each phase, by date."""
    figure, axes = _canvas(5)
    rows = sorted((row for row in answer.found.phases if row.estimand == "slope"), key=lambda row: row.phase)
    days = [*(row.start for row in rows), rows[-1].start + timedelta(rows[-1].days)]
    for label, line, shares in (
        ("users treated", "-", [row.share_treated for row in rows]),
        ("of a user's friends", "--", [row.friends_treated for row in rows]),
    ):
        axes.step(
            days, [*shares, shares[-1]], where="post", color=COLOURS["hajek"], linestyle=line, label=label
        )
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(DayLocator(interval=(days[-1] - days[0]).days // 6 + 1))
    axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    axes.legend(frameon=False)
    return _uri(figure)


def effect_by_share(answer: Answer) -> str:
    """Each phase's slope against its share treated. The stretches that no phase saw are shaded."""
    figure, axes = _canvas(5)
    rows = sorted(
        (row for row in answer.found.phases if row.status == "ok"), key=lambda row: row.friends_treated
    )
    for estimand, label, colour in (
        ("slope", "with friends", "verdict"),
        ("direct", "own arm alone", "naive"),
    ):
        own = [row for row in rows if row.estimand == estimand]
        shares = [row.friends_treated for row in own]
        estimates, lower, upper = np.array([row.interval for row in own]).reshape(-1, 3).T
        axes.plot(shares, estimates, "o-", color=COLOURS[colour], markersize=4, label=label)
        axes.vlines(shares, lower, upper, color=COLOURS[colour], alpha=0.6)
    for unseen in ((0, rows[0].friends_treated), (rows[-1].friends_treated, 1)) if rows else ():
        axes.axvspan(*unseen, color=COLOURS["naive"], alpha=0.1, linewidth=0)
    axes.axhline(0, color=COLOURS["naive"], linewidth=0.6)
    axes.set(xlim=(-0.02, 1.02), xlabel="Share treated")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return _uri(figure)


def against_k(answer: Answer, estimand: Estimand) -> str:
    """The paper's estimates at each size of condition."""
    figure, axes = _canvas(3.5)
    rows = [r for r in answer.found.estimates if r.estimand == estimand and r.k_fraction and not r.segment]
    ks = sorted({row.k_fraction for row in rows if row.k_fraction})
    for estimator, shift in (("hajek", -0.12), ("adjusted", 0.12)):
        colour = COLOURS[estimator]
        for row in rows:
            if row.estimator == estimator and row.estimate is not None and row.k_fraction:
                x = ks.index(row.k_fraction) + shift
                sound = row.positivity_ok
                axes.plot([x, x], [row.ci_lower, row.ci_upper], color=colour, linestyle="-" if sound else ":")
                marker = "D" if row.selected else "o"
                axes.plot(
                    x,
                    row.estimate,
                    marker,
                    color=colour,
                    markersize=5,
                    markerfacecolor=colour if sound else "white",
                )
    if naive := answer.found.pick("naive", estimand):
        axes.axhline(naive.estimate, color=COLOURS["naive"], linestyle="--", linewidth=1.2)
    axes.set_xticks(range(len(ks)), [f"{k * 100:g}" for k in ks])
    axes.set_xlabel("K/N (%)")
    return _uri(figure)


def _lift_canvas() -> tuple[Figure, Any]:
    figure, axes = _canvas(5)
    axes.axhline(0, color="#1c2430", linewidth=0.8)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure, axes


def period_by_period(answer: Answer) -> str | None:
    """The lift between the arms in each period alone. None unless there are two."""
    figure, axes = _lift_canvas()
    drawn = 0
    for basis, label, colour, shift in (
        ("date", "since the start", "#1f6fb2", 0.0),
        ("exposure", "since a user's exposure", "#c2571a", 0.15),
    ):
        rows = [period for period in answer.found.periods if period.basis == basis]
        last_days = np.cumsum([row.days or 0 for row in rows])
        points = [
            (day + shift, *lift)
            for day, it in zip(last_days, rows, strict=True)
            if (lift := it.relative_effect)
        ]
        if len(points) > 1:
            days, estimates, lower, upper = np.transpose(points)
            axes.plot(days, estimates, "o-", color=colour, markersize=4, label=label)
            axes.vlines(days, lower, upper, color=colour, alpha=0.5)
            drawn += 1
    if drawn > 1:
        figure.subplots_adjust(top=0.88)
        axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("Day")
    return _uri(figure) if drawn else None


def night_by_night(history: list[NightlyEffect]) -> str:
    """The lift so far, by date: the verdict's, and that between the arms."""
    figure, axes = _lift_canvas()
    for series, line, label in (("naive", "--", "between the arms"), ("verdict", "-", "a full launch")):
        rows = sorted((row for row in history if row.series == series), key=lambda row: row.as_of)
        days = [row.as_of for row in rows]
        estimates, lower, upper = np.array([row.effect for row in rows]).reshape(-1, 3).T
        axes.plot(days, estimates, linestyle=line, color=COLOURS[series], label=label)
        axes.vlines(days, lower, upper, color=COLOURS[series], alpha=0.6)
        for claim, marker in MARKERS.items():
            marked = [row for row in rows if row.claim == claim]
            if marked:
                points = [row.as_of for row in marked], [row.effect.estimate for row in marked]
                axes.plot(*points, marker, color=COLOURS[series], markersize=4.5)
    axes.legend(frameon=False)
    span = (max(row.as_of for row in history) - min(row.as_of for row in history)).days
    axes.xaxis.set_major_locator(DayLocator(interval=span // 6 + 1))
    axes.xaxis.set_major_formatter(DateFormatter("%d %b"))
    return _uri(figure)
