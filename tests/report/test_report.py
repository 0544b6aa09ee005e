import shutil
import tarfile
from datetime import date
from pathlib import Path

import pytest

from netmotif_spark import analyze
from netmotif_spark.engine.settings import own_session
from netmotif_spark.report.index import index_lines
from netmotif_spark.report.nights import CurrentRun, NightlyEffect
from netmotif_spark.report.pages import render, report_page
from netmotif_spark.report.reading import RunResults
from netmotif_spark.report.site import past_nights, write_report
from netmotif_spark.report.summary import summary
from netmotif_spark.results.records import Interval
from netmotif_spark.results.wording import interval
from netmotif_spark.spec.data import Output
from netmotif_spark.tables.publish import Run
from netmotif_spark.tables.store import Store
from tests.helpers import SPEC, assert_same_estimates, delta, run_cli

MARKUP = "<script>document.title='x'</script>`a.b`$\\q$'\""


@pytest.fixture
def rows(published):
    return {name: table.to_pylist() for name, table in published[1]._tables.items()}


def test_every_view_shows_the_stored_verdict(rows):
    rows["verdicts"][0] |= {"claim": "at_most", "estimate": 77.0, "ci_lower": 76.0, "ci_upper": 78.0}
    rows["verdicts"][0] |= {"lift": 0.77, "lift_lower": 0.76, "lift_upper": 0.78}
    rows["verdicts"][0] |= {"trust": "care", "reason": "Because the table says so."}
    reading = RunResults.from_rows(rows)
    for text in (
        summary(reading, ""),
        report_page(reading, []),
        render("notebook.html", run=reading, report=""),
    ):
        assert "by at most +78.0%." in text and "Because the table says so." in text


def test_every_view_leads_with_the_condition(rows):
    condition = {"decision_if_assumed": "ship", "headline": "Ship, if friends do no harm to y"}
    rows["decisions"][0] |= condition | {"decision": "no_difference"}
    rows["verdicts"][0] |= {"spillover_if_assumed": "not_harmful", "tipping_point": -0.125}
    rows["verdicts"][0] |= {"spillover_lower": -0.75, "spillover_upper": None}
    reading = RunResults.from_rows(rows)
    control = reading.answers[0].found.pick("naive", "mu0").estimate
    in_percent = f"below {-0.125 / control:.1%}", f"{-0.75 / control:.1%} or more"
    for text in (
        summary(reading, ""),
        report_page(reading, []),
        render("notebook.html", run=reading, report=""),
    ):
        for words in (condition["headline"], "spillover: not_harmful", *in_percent):
            assert words in text
        assert "No difference" not in text
    lines = index_lines([CurrentRun("sample", "key", date(2026, 3, 1), reading.findings)], [])
    assert condition["headline"] in render("index.html", lines=lines, history=[])


def test_an_output_of_the_first_release_rebuilds_its_reports_and_takes_new_nights(
    spark, sample, tmp_path, capsys
):
    with tarfile.open(Path(__file__).parents[1] / "tables/format_1_output.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    before = delta(tmp_path, "estimates")
    status, out, _ = run_cli(capsys, "report", tmp_path)
    pages = [Path(path).read_text() for path in out.split()[1:]]
    assert status == 0 and len(pages) == 2 and all("A full launch would change y" in page for page in pages)

    result = analyze(SPEC | {"output": tmp_path}, edges=sample[0], units=sample[1], as_of="2026-02-28")
    assert set(delta(tmp_path, "verdicts").run_id) == {result.run_id}
    after = delta(tmp_path, "estimates")
    assert_same_estimates(*(rows[rows.experiment == "finished"] for rows in (before, after)))
    released = before[before.experiment == "sample"]
    released.loc[released.positivity_ok.eq(False) & released.status.eq("ok"), "status"] = "no_positivity"
    assert_same_estimates(released, result.estimates[result.estimates.estimator.isin(released.estimator)])
    assert 'class="nights"' in Path(result.report).read_text()
    assert "finished" in (tmp_path / "reports/index.html").read_text()


def test_a_backfill_leaves_the_report_on_a_newer_night_that_had_no_result(spark, published, tmp_path):
    folder, result = published
    store = Store(own_session(spark), Output(path=str(shutil.copytree(folder / "out", tmp_path / "out"))))
    newer = Run("sample", date(2026, 3, 9), "newer")
    rows = {name: table.to_pylist() for name, table in result._tables.items()}
    rows["estimates"] = [row | {"selected": False, "status": "empty_metric"} for row in rows["estimates"]]
    for name in ("runs", "estimates"):
        store.write(name, store.spark.createDataFrame(newer.table(name, rows[name])))
    page = Path(write_report(store, result._tables, *past_nights(store).values())).read_text()
    assert "2026-03-09" in page and "the metric is empty for every unit" in page


def test_the_page_in_a_browser(spark, sample, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    edges, units = sample
    units = units.assign(
        **{
            MARKUP: units.y,
            "flat": 1,
            "z": units.z.map({0: "a", 1: MARKUP}),
            "x": units.x.map({0: "<i>", 1: "../b"}),
        }
    )
    names = {"experiment": MARKUP, "metrics": [MARKUP, "flat"], "segments": ["x"], "output": tmp_path}
    result = analyze(
        SPEC | names | {"units": {"treatment": "z", "treated": MARKUP, "control": "a"}},
        edges=edges,
        units=units,
    )
    history = [
        NightlyEffect("verdict", date(2026, 3, day), it.metric, it.variant, it.claim, it.effect)
        for day in (1, 2, 3)
        for it in result._reading.findings.verdicts
        if it.effect
    ]
    Path(result.report).write_text(report_page(result._reading, history))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        for width in (1280, 375):
            page, requests = browser.new_page(viewport={"width": width, "height": 800}), []
            page.on("request", lambda request, seen=requests: seen.append(request.url))
            page.goto((tmp_path / "reports/index.html").as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            page.click(".index a")
            page.wait_for_url(Path(result.report).as_uri())
            assert page.title() == page.inner_text("h1") == MARKUP and page.locator("script, i").count() == 0
            assert page.inner_text(".lead").startswith(f"A full launch would change {MARKUP} by")
            assert page.inner_text(".decision") == "Ship" and page.locator("svg.lift").count() == 1
            assert "the same for every unit" in page.inner_text(".scorecard")
            assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
            assert page.locator(".node").count() >= 5 and page.locator(".motif svg").count() == 9
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert all(url.startswith(("file:", "data:")) for url in requests)
        browser.close()


def test_a_narrow_interval_gets_more_digits():
    assert interval(Interval(1.5002, 1.4981, 1.5023)) == "1.500 [1.498, 1.502]"
