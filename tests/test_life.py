"""An experiment from before its start until after its end."""

import json
from datetime import date

from netmotif_spark.run.spec_changes import spec_changes
from netmotif_spark.spec.experiment import Spec
from tests.helpers import SPEC, run_cli
from tests.warehouse import ORDERS, Warehouse


def test_a_night_passes_over_what_is_not_running_and_says_what_changed(spark, tmp_path, capsys):
    defaults = Warehouse(tmp_path, enrol_days=1).raw_spec(end="2026-03-07", census_nights=0)
    waiting = {
        "experiment": "next week",
        "start": "2026-03-20",
        "end": "2026-03-28",
        "units": {"path": "none yet"},
    }

    def night(as_of, *others, **changes):
        file = tmp_path / "nightly.yaml"
        file.write_text(json.dumps({"defaults": defaults, "experiments": [changes, *others]}))
        status, out, _ = run_cli(capsys, "nightly", file, "--as-of", as_of)
        assert status == 0
        return json.loads(out)["runs"]

    assert night("2026-03-07")[0]["status"] == "ok"
    finished, not_started = night("2026-03-08", waiting)
    assert (finished["status"], finished["results_as_of"], not_started["status"]) == (
        "finished",
        "2026-03-07",
        "not_started",
    )
    (longer,) = night("2026-03-09", end="2026-03-09", metrics=[ORDERS | {"name": "purchases"}])
    for page in (longer["report"], tmp_path / "out/reports/index.html"):
        with open(page) as file:
            text = file.read()
        assert "`end` went from 2026-03-07 to 2026-03-09; the metric orders was renamed purchases" in text
        assert "forfeits the guarantee" in text
    assert "Not started" in text and "It starts on 2026-03-20" in text


def test_only_changes_that_bear_on_the_decision_are_named_and_they_stay_named():
    def changes(*nights):
        specs = [Spec.model_validate(SPEC | keys) for keys in nights]
        return spec_changes([(date(2026, 3, day), spec) for day, spec in enumerate(specs, 1)])

    def snapshot(day):
        return {"units": {"treatment": "z", "where": f"ds = '2026-03-0{day}'"}, "seed": day}

    assert changes(snapshot(1), snapshot(2)) is None
    loose, tight = ({"metrics": [{"name": "y", "guardrail": margin}]} for margin in (0.5, 0.1))
    moved = changes(tight, loose, loose)
    assert moved.severity == "caution" and "on 2026-03-02: `y.guardrail` went from 0.1 to 0.5" in moved.detail
    assert (
        changes({}, {"confidence": 0.9}).severity
        == changes({}, {"metrics": ["y", "x"]}).severity
        == "caution"
    )
    corrected = changes({}, {"design": {"kind": "bernoulli", "p": 0.4}})
    assert corrected.severity == "finding" and "forfeits" not in corrected.detail
