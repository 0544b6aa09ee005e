"""From tables to a decision with no YAML typed: `init`, `check`, `values`, `schema` and `--changed`."""

import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

from netmotif_spark import InputError, analyze, check
from netmotif_spark.spec.loading import read_yaml
from netmotif_spark.spec.schema import nightly_schema, spec_schema
from tests.helpers import delta, one, run_cli
from tests.test_release import ROOT, commands_in
from tests.warehouse import Warehouse

LAST_NIGHT = ("--as-of", "2026-03-14")
TABLES = ("--units", "assignments.csv", "--edges", "friends.csv", "--events", "orders.csv")


@pytest.fixture
def shop(tmp_path, monkeypatch):
    """Three CSV files in the working folder. Treated users order half as much again, from their exposure."""
    monkeypatch.chdir(tmp_path)
    shop = Warehouse(tmp_path, enrol_days=2, users=2000)
    orders = pd.concat([shop.events(1, -14, 2), shop.events(1 + 0.5 * shop.z, 2)], ignore_index=True)
    shop.tables["orders"] = orders.assign(amount=shop.random.lognormal(2, 0.5, len(orders)).round(2))
    shop.tables["orders"].to_csv("orders.csv", index=False)
    arms = np.where(shop.z, "new_button", "control")
    shop.units.assign(z=arms).rename(columns={"z": "variant"}).to_csv("assignments.csv", index=False)
    shop.edges.set_axis(["user_id", "friend_id"], axis=1).to_csv("friends.csv", index=False)
    return shop


def files_in(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_three_csv_files_lead_to_a_decision_by_the_manuals_commands(spark, shop, tmp_path, capsys):
    init, checked, analysed, schema, values = commands_in(
        (ROOT / "docs/how-to/first-analysis.md").read_text()
    )
    assert run_cli(capsys, *init)[0] == 0
    written = read_yaml(Path("spec.yaml"))
    assert [metric["name"] for metric in written["metrics"]] == ["orders_amount", "orders"]
    before = files_in(tmp_path)
    assert run_cli(capsys, *checked)[0] == 0 and files_in(tmp_path) == before
    assert "Decision: Ship" in run_cli(capsys, *analysed)[1]
    assert json.loads(run_cli(capsys, *schema[:1])[1]) == spec_schema()

    assert run_cli(capsys, *values)[0] == 0
    found = pd.read_parquet("values").astype({"id": int}).set_index("id").sort_index()
    orders = shop.tables["orders"]
    assert found.orders.to_dict() == shop.counts(orders, shop.first_seen)
    counted = orders[orders.ts >= orders.user_id.map(shop.first_seen)]
    spent = counted.groupby("user_id").amount.sum().reindex(found.index, fill_value=0)
    assert found.orders_amount.tolist() == pytest.approx(spent.tolist())
    assert (found.arm == "new_button").tolist() == (shop.z == 1).tolist()

    # The scorecard and the index
    by_arm = found.groupby("arm").orders_amount
    verdict = one(delta(tmp_path / "results", "verdicts"), metric="orders_amount")
    assert verdict["plain_lift"] == pytest.approx(by_arm.mean().new_button / by_arm.mean().control - 1)
    index, page = (
        re.sub(r"<[^>]*>", " ", path.read_text())
        for path in sorted(Path("results/reports").glob("*.html"), key=lambda it: it.name != "index.html")
    )
    assert all(f"{users:,} users" in page for users in by_arm.size())
    assert f"{verdict['naive_lift']:+.1%}" in page and f"{verdict['lift']:+.1%}" in index


def test_init_never_guesses_the_design_or_the_control_and_replaces_no_file(spark, shop, capsys):
    flags = ["init", *TABLES, "--start", "2026-03-01"]
    assert run_cli(capsys, *flags)[0] == 0 and "design" not in read_yaml(Path("spec.yaml"))
    status, _, said = run_cli(capsys, "check", "spec.yaml")
    assert status == 2 and "design" in said
    text = Path("spec.yaml").read_text()
    assert run_cli(capsys, *flags, "--p", 0.5)[0] == 2 and Path("spec.yaml").read_text() == text
    shop.units.assign(variant=np.where(shop.z, "red", "blue")).drop(columns="z").to_csv(
        TABLES[1], index=False
    )
    status, _, said = run_cli(capsys, *flags, "--out", "other.yaml")
    assert status == 2 and "--control" in said and not Path("other.yaml").exists()


def test_init_says_that_a_table_has_no_rows(spark, shop, capsys):
    shop.tables["orders"][:0].to_csv("orders.csv", index=False)
    status, _, said = run_cli(capsys, "init", *TABLES, "--start", "2026-03-01")
    assert status == 2 and "orders.csv has no rows" in said


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"metrics": [{"name": "m", "from": "orders", "column": "amont"}]}, "amont"),
        ({"metrics": [{"name": "m", "from": "orders", "where": "amont > 1"}]}, "amont"),
        ({"units": {"treated": "new", "control": "0"}}, "label|arm"),
        ({"events": {"id": "ts"}}, "look like"),
        ({"segmens": ["z"]}, "segments"),
    ],
)
def test_check_refuses_a_mistake_that_an_analysis_would_and_writes_nothing(spark, shop, tmp_path, keys, said):
    spec = shop.raw_spec(**keys)
    before = files_in(tmp_path)
    with pytest.raises(InputError, match=said):
        check(spec, as_of="2026-03-14")
    assert files_in(tmp_path) == before
    with pytest.raises(InputError):
        analyze(spec, as_of="2026-03-14")


def nightly_file(shop, *experiments):
    defaults = shop.raw_spec(end="2026-03-14", motif_metrics=[])
    del defaults["experiment"]
    Path("night.yaml").write_text(json.dumps({"defaults": defaults, "experiments": experiments}))
    return "night.yaml"


def test_check_names_each_faulty_experiment_of_a_night_and_analyze_points_to_nightly(spark, shop, capsys):
    later = {"experiment": "later", "start": "2026-04-01", "end": "2026-04-09", "edges": "not-yet.csv"}
    file = nightly_file(shop, {"experiment": "sound"}, {"experiment": "typo", "segments": ["contry"]}, later)
    status, _, said = run_cli(capsys, "check", file, *LAST_NIGHT)
    assert status == 2 and re.findall(r"\[(sound|typo|later)\]", said) == ["typo"] and "contry" in said
    assert not Path("out").exists()
    status, _, said = run_cli(capsys, "analyze", file)
    assert status == 2 and "netmotif nightly" in said


def test_a_night_prints_only_its_news(spark, shop, capsys):
    file = nightly_file(
        shop, {"experiment": "a", "metrics": [{"name": "orders", "from": "orders", "spillover": "none"}]}
    )

    def news(day, *flags):
        return run_cli(capsys, "nightly", file, "--as-of", f"2026-03-{day:02}", "--changed", *flags)[1]

    news(2)
    (run,) = json.loads(news(8))["runs"]
    assert [(it["decision"], it["was"]) for it in run["decisions"]] == [("ship", "keep running")]
    assert news(9, "--format", "markdown") == ""


def test_the_schema_takes_the_examples_and_explains_every_key():
    schema = spec_schema()
    for name in ("example", "example-warehouse", "nightly"):
        as_an_editor_reads_it = json.loads(json.dumps(_plain_yaml(name), default=str))
        jsonschema.validate(as_an_editor_reads_it, nightly_schema() if name == "nightly" else schema)
    with pytest.raises(jsonschema.ValidationError, match="metrcs"):
        jsonschema.validate(_plain_yaml("example") | {"metrcs": []}, schema)
    keys = [key for section in (schema, *schema["$defs"].values()) for key in section["properties"].values()]
    assert all(key["description"].endswith(".") for key in keys)


def _plain_yaml(name):
    return YAML(typ="safe").load((ROOT / f"conf/{name}.yaml").read_text())
