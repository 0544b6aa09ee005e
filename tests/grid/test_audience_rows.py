"""The grid's rows with an audience, from files through `analyze`."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

from netmotif_spark import analyze
from tests.derivation import assert_derivable_from_disk
from tests.engines import running_on
from tests.grid import audience
from tests.grid.holding import ERRORS
from tests.helpers import assert_same_tables

QUICK = "coins, a third enrolled"
ROWS = [pytest.param(row, marks=() if row == QUICK else pytest.mark.slow) for row in audience.ROWS]
SLACK = 0.004  # Of the metric's level
CURVED = 0.25  # Of the effect, for a metric in which the effects of ties add up only to first order


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def result_of(row):
        spec = audience.write(tmp_path_factory.mktemp("audience"), row)
        with running_on("sail"):
            return analyze(spec, as_of=spec["end"])

    return result_of


def faults(row, estimates):
    """The metrics with a launch's mean, effect or lift that misses the truth."""
    own = estimates.query(
        "status == 'ok' and estimator == 'debiased' and estimand in ('mu0', 'mu1', 'tau', 'lift')"
    )
    found = []
    for (metric, variant, segment), rows in own.fillna({"segment_value": ""}).groupby(
        ["metric", "variant", "segment_value"]
    ):
        mu0, mu1 = (
            audience.mean_under_a_launch(row, arm, metric, segment)
            for arm in (0, audience.LABELS.index(variant))
        )
        slack = SLACK * mu0 + CURVED * abs(mu1 - mu0) * (metric not in audience.ADDING_UP)
        truths = {"mu0": mu0, "mu1": mu1, "tau": mu1 - mu0, "lift": mu1 / mu0 - 1}
        for it in rows.itertuples():
            if abs(it.estimate - truths[it.estimand]) > ERRORS * it.std_error + slack / (
                mu0 if it.estimand == "lift" else 1
            ):
                found.append(
                    (metric, variant, segment, it.estimand, it.estimate, it.std_error, truths[it.estimand])
                )
    return found


@pytest.mark.parametrize("row", ROWS)
def test_every_figure_for_a_launch_is_right_and_an_error_would_show(run, row):
    estimates = run(row).estimates
    assert faults(row, estimates) == []
    caught = {it[0] for it in faults(row, estimates.assign(estimate=1.06 * estimates.estimate))}
    assert set(audience.ADDING_UP) <= caught


@pytest.mark.parametrize("row", ROWS)
def test_the_plain_test_is_that_on_the_creators_totals_and_overstates_the_launch(run, row):
    estimates = (
        run(row)
        .estimates.query("segment.isna() and variant == 'new'")
        .set_index(["metric", "estimator", "estimand"])
    )
    estimator = "ipw" if "ipw" in estimates.index.unique("estimator") else "naive"
    for metric in set(audience.WITH_OWN_TOTALS) - {"capped"}:
        gains = []
        for seed in range(5):
            creators = audience.drawn(row, seed)
            lifts = (
                audience.plain_lift(creators, events, 1, metric)
                for events in (audience.events_under(audience.arms_of(creators)), audience.world()[3])
            )
            gains.append(np.divide(*(1 + it for it in lifts)) - 1)
        lift = estimates.loc[metric, estimator, "lift"]
        reached = audience.ROWS[row].enrolled if audience.ROWS[row].launch == "enrolled" else 1
        assert lift.estimate == pytest.approx(reached * np.mean(gains), abs=ERRORS * lift.std_error + 0.02), (
            metric
        )
    plain, launch, taken = (
        estimates.loc["minutes", *it]
        for it in ((estimator, "tau"), ("debiased", "tau"), ("debiased", "taken_share"))
    )
    assert taken.estimate == pytest.approx(1 - launch.estimate / plain.estimate)
    assert 0 < taken.ci_lower < taken.estimate < taken.ci_upper < 1


@pytest.mark.parametrize("row", ROWS)
def test_only_what_is_declared_is_withheld_and_the_decision_is_right(run, row):
    result = run(row)
    whole = result.estimates.query("segment.isna() and estimand == 'tau'")
    for it in whole.itertuples():
        expected = "ok" if it.estimator in ("naive", "ipw", "debiased") else "no_own_arm"
        if it.estimator in ("naive", "ipw") and it.metric not in audience.WITH_OWN_TOTALS:
            expected = "no_own_totals"
        if it.metric == "median" and expected != "no_own_arm":
            expected = "audience_quantile"
        assert it.status.replace("partly_adjusted", "ok") == expected, (it.metric, it.estimator)
    assert set(result.decisions.query("variant == 'new'").decision) == {"ship"}
    assert result.checks.query("not passed and severity == 'invalidates'").empty
    verdicts = result.verdicts.query("metric != 'median'")
    assert set(verdicts.estimator) == {"debiased"} and verdicts.reason.str.contains("new ties matter").all()
    assert_derivable_from_disk(Path(result.report).parents[1])


@pytest.mark.parametrize("row", ROWS)
def test_the_reader_sees_the_teams_nouns_and_no_friends(run, row):
    result = run(row)
    page = Path(result.report).read_text().partition("<h2>Provenance")[0]
    for text in (page, repr(result), result._repr_html_()):
        assert "friend" not in text.lower()
        assert "viewers" in text and "other creators" in text or "creators in other clusters" in text


@pytest.mark.java
@pytest.mark.slow
@pytest.mark.parametrize("row", audience.ROWS)
def test_spark_writes_the_tables_that_sail_wrote(spark, run, row):
    by_sail = Path(run(row).report).parents[1]
    spec = audience.write(by_sail.parent, row) | {"output": by_sail.with_name("by spark")}
    analyze(spec, as_of=spec["end"])
    assert assert_same_tables(by_sail, spec["output"]) > 500
