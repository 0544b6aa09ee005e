"""Renders the HTML pages. Every value is escaped."""

import json
from functools import cache
from math import cos, sin
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from netmotif_spark.report.derivation import derivation
from netmotif_spark.report.lift_bars import lift_bar
from netmotif_spark.report.nights import NightlyEffect
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.steps import lift_steps
from netmotif_spark.report.story import Story, without_p_values
from netmotif_spark.results.wording import estimated, explanation, number
from netmotif_spark.spec.method import MOTIF_SIZES

CHARTED_METRICS = 20
METRICS_CHARTED_BY_K = 3


def glyph(feature: str) -> dict[str, Any]:
    """Where a motif's neighbours sit around its ego at (22, 38), which are treated, and which are linked."""
    motif, _, label = feature.partition("-")
    size = MOTIF_SIZES.get(motif, 2)
    treated = int(label[:1] or 1)
    angles = {1: [0.0], 2: [-0.55, 0.55], 3: [-0.85, 0.0, 0.85]}[size]
    radii = [22, 31, 22] if size == 3 else [28] * size
    places = [(22 + r * sin(a), 38 - r * cos(a)) for a, r in zip(angles, radii, strict=True)]
    pairs = [(a, b) for at, a in enumerate(places) for b in places[:at]]
    return {
        "neighbors": [(*place, at < treated) for at, place in enumerate(places)],
        "links": pairs if motif.endswith("c") else [],
    }


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("netmotif_spark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "estimated": estimated,
        "explanation": explanation,
        "plainly": without_p_values,
        "number": number,
        "glyph": glyph,
        "lift_bar": lift_bar,
        "lift_steps": lift_steps,
        "pretty": lambda value: json.dumps(value, indent=2, ensure_ascii=False),
    }
    environment.globals["story_of"] = Story.of
    return environment


def render(template: str, **values: Any) -> str:
    """A template, with every value escaped."""
    return _environment().get_template(template).render(**values)


def report_page(reading: RunResults, history: list[NightlyEffect], index: str = "index.html") -> str:
    """One experiment's report. `history` has its effects by date."""
    from netmotif_spark.report import figures

    details: list[dict[str, Any]] = []
    by_variant = [it for variant in reading.variants for it in reading.of_variant(variant) if it.has_result]
    by_k = [it for it in by_variant if not it.found.lacks_motif_estimates][:METRICS_CHARTED_BY_K]
    for answer in by_variant[:CHARTED_METRICS]:
        nights = [
            row for row in history if (row.metric, row.variant) == (answer.metric, answer.verdict.variant)
        ]
        details.append(
            {
                "answer": answer,
                # A release that stored no policy stored no allowances either.
                "derivation": derivation(answer.verdict, answer.found) if reading.run.policy else [],
                "response": figures.response(answer) if answer.found.response else None,
                "ramp": (figures.ramp_over_time(answer), figures.effect_by_share(answer))
                if answer.is_over_phases
                else None,
                "panels": {
                    estimand: figures.against_k(answer, estimand)
                    for estimand in ("mu1", "mu0", "tau")
                    if any(answer is it for it in by_k)
                },
                "saturations": figures.by_saturation(answer) if answer.found.saturations else None,
                "periods": figures.period_by_period(answer),
                "nights": figures.night_by_night(nights) if len({row.as_of for row in nights}) > 1 else None,
            }
        )
    return render(
        "report.html", run=reading, details=details, uncharted=by_variant[CHARTED_METRICS:], index=index
    )
