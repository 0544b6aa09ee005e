"""An audience as a new user meets it: mistakes, health, and the commands around the analysis."""

import json
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import InputError
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.planning.bipartite_graph import shared_audiences
from netmotif_spark.run.pipeline import compute
from netmotif_spark.simulation.bipartite.files import write_experiment
from netmotif_spark.simulation.bipartite.planting import AudienceScenario, PlantedWorld
from netmotif_spark.simulation.bipartite.worlds import generate_world
from netmotif_spark.spec.loading import read_yaml
from tests.helpers import delta, run_cli

LAST_DAY = date(2026, 3, 14)


@pytest.fixture
def spec(tmp_path, monkeypatch):
    log = generate_world("groups", 4000, 0)
    write_experiment(PlantedWorld(log, AudienceScenario(), np.arange(log.units), 0), "groups", tmp_path)
    monkeypatch.chdir(tmp_path)
    return read_yaml(Path("spec.yaml"))


def computed(job, spec):
    return compute(job, load_spec(spec, LAST_DAY), LAST_DAY).findings.about("amount", "1")


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"hops": 2}, "hops"),
        ({"neighbor_attributes": ["x"]}, "neighbor_attributes"),
        ({"design": {"kind": "bernoulli", "p": 0.5, "enrolled": 0.1}}, "design.enrolled"),
        ({"design": {"kind": "replicates", "assignments": "units.parquet"}}, "design.assignments"),
        ({"edges": {"path": "ties.parquet", "directed": True}}, "edges.directed"),
        ({"units": {"path": "units.parquet", "treatment": "arm", "exposed_at": "ts"}}, "units.exposed_at"),
    ],
)
def test_what_does_not_work_with_an_audience_is_refused_by_name(spec, changes, key):
    with pytest.raises(InputError, match=f"`{key}` is withheld with an `audience`"):
        load_spec(spec | changes, LAST_DAY)


def test_covariates_are_sought_in_the_audiences_table_and_the_design_in_the_units(spec):
    with pytest.raises(InputError) as refused:
        load_spec(
            spec | {"covariates": ["arm"], "design": {"kind": "complete", "strata": "member_id"}}, LAST_DAY
        )
    assert "audience.parquet" in str(refused.value) and "units.parquet" in str(refused.value)


def without_an_audience(spec, member, unit):
    for name in ("units", "ties", "events"):
        table = pd.read_parquet(f"{name}.parquet")
        table.rename(columns={"member_id": member, "unit_id": unit}).to_parquet(f"{name}.parquet")
    del spec["audience"], spec["units"]["noun"]
    spec["units"]["id"] = spec["edges"]["dst"] = spec["events"]["events"]["other"] = unit
    spec["edges"]["src"] = spec["events"]["events"]["id"] = member
    return spec


def test_a_two_sided_table_is_recognised_where_the_ids_overlap_and_in_a_faulty_spec(job, spec):
    spec = without_an_audience(spec, "member_id", "group_id")
    shown = r"audience: \{path: \.\.\., id: member_id\}.*\n.*src: member_id, dst: group_id"
    with pytest.raises(InputError, match=shown):
        computed(job, spec)
    with pytest.raises(InputError, match=shown):
        load_spec(spec | {"segments": ["country"]}, LAST_DAY)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_two_sided_table_is_recognised_by_its_ids_alone(job, spec):
    spec = without_an_audience(spec, "a", "b")
    for name in ("ties", "events"):
        table = pd.read_parquet(f"{name}.parquet")
        table.assign(a=table.a + 10**6).to_parquet(f"{name}.parquet")
    of_a_column = {"metrics": ["cluster"], "edges": spec["edges"] | {"min_match": 0}}
    for changes in ({}, of_a_column):
        with pytest.raises(
            InputError, match="If each 'b' was randomized and each 'a' is measured"
        ) as refused:
            computed(job, spec | changes)
        assert "min_match" not in str(refused.value)


@pytest.mark.slow
def test_mistakes_are_named_in_the_teams_nouns(job, spec):
    with pytest.raises(InputError, match="from members to groups.*`edges.src: member_id`"):
        computed(job, spec | {"edges": {"path": "ties.parquet", "src": "unit_id", "dst": "member_id"}})
    events = pd.read_parquet("events.parquet")
    events.assign(unit_id="g" + events.unit_id.astype(str)).to_parquet("events.parquet")
    with pytest.raises(InputError, match="no 'unit_id' is one of the groups"):
        computed(job, spec)
    pd.DataFrame({"member_id": [*map(str, range(4000)), "Total"]}).to_parquet("audience.parquet")
    with pytest.raises(InputError, match="'Total' seems to be a total"):
        computed(job, spec)
    pd.DataFrame({"member_id": [*range(4000), 7], "age": range(4001)}).to_parquet("audience.parquet")
    with pytest.raises(
        InputError, match="1 members in 'member_id' have rows that differ.*`audience.on_invalid"
    ):
        computed(job, spec | {"covariates": ["age"]})


@pytest.mark.slow
def test_a_denominator_and_a_means_values_are_tested_off_the_graph(job, spec):
    events, ties, units = (pd.read_parquet(f"{name}.parquet") for name in ("events", "ties", "units"))
    random = np.random.default_rng(0)
    non_participants = events.assign(member_id=random.permutation(events.member_id))
    non_participants = non_participants.merge(ties[["member_id", "unit_id"]], how="left", indicator=True)
    non_participants = non_participants[non_participants.pop("_merge") == "left_only"].assign(clicked=0)
    is_treated = non_participants.unit_id.isin(units.query("arm == 1").unit_id) & (
        non_participants.time >= "2026-03-01"
    )
    # Treated units are shown to non-participants twice as often, for no click and half the amount.
    halved = non_participants.assign(
        amount=non_participants.amount.mask(is_treated, non_participants.amount / 2)
    )
    again = halved[is_treated].assign(time=lambda rows: rows.time + pd.Timedelta(milliseconds=1))
    pd.concat([events.assign(clicked=1), halved, again]).to_parquet("events.parquet", coerce_timestamps="us")
    spec["metrics"] = [
        {"name": "clicks", "from": "events", "column": "clicked"},
        {"name": "views", "from": "events"},
        {"name": "rate", "column": "clicks", "denominator": "views"},
        {"name": "size", "from": "events", "column": "amount", "aggregate": "mean"},
    ]
    found = compute(job, load_spec(spec, LAST_DAY), LAST_DAY).findings
    for name, how in (("views", "higher"), ("rate", "lower"), ("size", "lower")):
        assert f"the metric is {how} than" in found.about(name, "1").check("new_ties").detail


@pytest.mark.slow
def test_treated_units_that_are_logged_under_other_ids_are_named(job, spec):
    events, units = (pd.read_parquet(f"{name}.parquet") for name in ("events", "units"))
    is_treated = events.unit_id.isin(units.query("arm == 1").unit_id) & (events.time >= "2026-03-01")
    events.assign(unit_id=events.unit_id + 1_000_000 * is_treated).to_parquet("events.parquet")
    lost = computed(job, spec).check("rows_left_out")
    assert (lost.passed, lost.severity) == (False, "invalidates") and "ids that match none of" in lost.detail


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_orders_further_lines_are_no_repeats(job, spec):
    events, units = (pd.read_parquet(f"{name}.parquet") for name in ("events", "units"))
    is_exposed = events.unit_id.isin(units.query("arm == 1").unit_id) & (events.time >= "2026-03-01")
    further = events[is_exposed].sample(frac=0.2, random_state=0)
    pd.concat([events, further.assign(amount=further.amount + 1)]).to_parquet("events.parquet", index=False)
    assert computed(job, spec).check("repeated_events").passed


@pytest.mark.slow
def test_a_late_graph_a_leak_and_events_that_one_arm_loses_or_repeats_each_fail_their_check(job, spec):
    names = ("graph_age", "audience_by_arm", "rows_left_out", "repeated_events", "covariate_balance")
    ties, events, units = (pd.read_parquet(f"{name}.parquet") for name in ("ties", "events", "units"))
    random = np.random.default_rng(0)
    treated = units.query("arm == 1").unit_id
    made = pd.DataFrame(
        {"member_id": random.integers(4000, size=3000), "unit_id": random.choice(treated, 3000)}
    )
    dated = [
        ties.assign(joined_at=pd.Timestamp("2026-01-01")),
        made.assign(joined_at=pd.Timestamp("2026-03-05")),
    ]
    pd.concat(dated).to_parquet("ties.parquet", index=False, coerce_timestamps="us")
    is_exposed = events.unit_id.isin(treated) & (events.time >= "2026-03-01")
    spoilt = events.astype({"member_id": "Int64"})
    spoilt.loc[is_exposed & (random.random(len(events)) < 0.3), "member_id"] = None
    pd.concat([spoilt, spoilt[is_exposed].sample(frac=0.2, random_state=0)]).to_parquet(
        "spoilt.parquet", index=False
    )
    share = ties.unit_id.isin(treated).groupby(ties.member_id).mean()
    pd.DataFrame({"member_id": range(4000), "liked": share, "age": random.normal(size=4000)}).to_parquet(
        "audience.parquet"
    )

    source = spec["events"]["events"] | {"path": "spoilt.parquet"}
    faulty = computed(job, spec | {"events": {"events": source}, "covariates": ["liked"]})
    assert [name for name in names if faulty.check(name).passed] == []
    assert faulty.decisions[0].decision == "unhealthy"
    (lost,) = (line.by_arm for line in job.ledger.account if line.name.endswith("no_user"))
    assert lost["0"] == 0 < lost["1"]
    sound = computed(job, spec | {"edges": spec["edges"] | {"time": "joined_at"}, "covariates": ["age"]})
    assert {it.check for it in sound.checks if it.passed} >= {
        "audience_by_arm",
        "repeated_events",
        "covariate_balance",
    }
    assert not sound.check("graph_age") and not sound.check("rows_left_out")


@pytest.mark.each_engine
def test_each_member_links_their_units_by_their_ties_less_one(spark):
    ties = [(member, unit) for member in range(1, 7) for unit in range(10 * member, 11 * member)]
    links = shared_audiences(spark.createDataFrame(ties, "member long, unit long")).toPandas()
    assert (links.a // 10 == links.b // 10).all() and (links.a < links.b).all()
    assert links.groupby(links.a // 10).weight.sum().to_dict() == pytest.approx(
        {n: n - 1 for n in range(2, 7)}, abs=1e-4
    )


@pytest.mark.slow
def test_from_a_plan_through_clusters_to_two_nights(spark, spec, capsys):
    status, out, _ = run_cli(capsys, "plan", "spec.yaml", "--lift", 0.4, "--clusters", 20, "--redraws", 4)
    assert status == 0 and "This experiment can tell" in out and "other groups" in out and "friend" not in out
    status, out, _ = run_cli(capsys, "cluster", "--spec", "spec.yaml", "--clusters", 20, "--out", "drawn")
    made = json.loads(out)
    joined = (
        pd.read_parquet("ties.parquet")
        .astype({"unit_id": str})
        .merge(pd.read_parquet("drawn"), left_on="unit_id", right_on="id")
    )
    assert made["clusters_per_member"] == pytest.approx(joined.groupby("member_id").cluster.nunique().mean())
    assert made["clusters_per_member"] < 0.8 * made["units_per_member"]

    Path("nightly.yaml").write_text(json.dumps({"experiments": ["spec.yaml"]}))
    for night in ("2026-03-07", "2026-03-14"):
        assert run_cli(capsys, "nightly", "nightly.yaml", "--as-of", night)[0] == 0
    verdicts = delta(Path.cwd() / "out", "verdicts").sort_values("as_of")
    truth = json.loads(Path("truth.json").read_text())["lift"]
    assert ((verdicts.lift_lower < truth) & (truth < verdicts.lift_upper)).tolist() == [True, True]
    assert verdicts.confidence.is_monotonic_decreasing and verdicts.estimate.is_monotonic_increasing


@pytest.mark.slow
def test_a_study_of_a_real_shop_says_that_it_cannot_tell(spark, real_data, tmp_path, capsys):
    (tmp_path / "study.yaml").write_text("audience: products\nruns: 6\nscenarios: {all: {taken: 1}}")
    log = real_data / "logs/online-retail.csv.gz"
    status, out, _ = run_cli(
        capsys, "study", tmp_path / "study.yaml", "--log", log, "--cut", 0.434, "--format", "json"
    )
    verdict = pd.DataFrame(json.loads(out)).query("estimator == 'verdict'")
    assert (status, verdict.runs.item(), verdict.definite.item()) == (0, 6, 0)
