import subprocess
import sys
from datetime import date
from pathlib import Path

import pytest

from netmotif_spark import InputError
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.run.nightly_file import overlay
from netmotif_spark.simulation.bipartite.study import AudienceStudyFile
from netmotif_spark.simulation.study_file import StudyFile
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.fields import parse_date
from netmotif_spark.spec.loading import read_yaml, validated
from tests.helpers import DAY, SPEC

ROOT = Path(__file__).parents[2]
GOOD = """experiment: 2026-01-05
edges: edges.csv
units: {path: "units_{as_of:%Y%m%d}.csv", treatment: on, treated: yes, control: no}
design: {kind: bernoulli, p: 5e-1}
metrics: [007]
partial_out: no
tree: off
output: out
"""


@pytest.fixture
def spec_file(tmp_path):
    (tmp_path / "edges.csv").write_text("1,2\n")
    (tmp_path / "units_20260301.csv").write_text("id,on,007\n1,yes,3\n")

    def write(text, encoding="utf-8"):
        (tmp_path / "spec.yaml").write_text(text, encoding)
        return tmp_path / "spec.yaml"

    return write


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_surprises_mean_what_the_user_meant(spec_file, tmp_path, encoding):
    spec = load_spec(spec_file(GOOD, encoding), DAY)
    assert (spec.experiment, spec.units.treatment, spec.units.arms, spec.metrics[0].name) == (
        "2026-01-05",
        "on",
        ("no", "yes"),
        "007",
    )
    assert (spec.design.p, spec.partial_out, spec.tree, spec.output.path) == (
        0.5,
        False,
        None,
        str(tmp_path / "out"),
    )


def test_every_mistake_is_named_at_once_before_spark_is_imported(spec_file):
    path = spec_file(
        GOOD.replace("[007]", "[0007]").replace("bernoulli", "bernouli") + "replicats: 5\nseed: -1\n"
    )
    code = (
        "import atexit, sys; from netmotif_spark.cli import main; "
        "atexit.register(lambda: print('pyspark' in sys.modules)); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "analyze", path, "--as-of", "2026-03-01"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (2, "False\n")
    for words in ("4 problems", "mean 'replicates'?", "mean 'bernoulli'?", "mean '007'?", "`seed`"):
        assert words in done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"experiment": " "}, "`experiment` is empty"),
        ({"design": {"kind": "bernoulli"}}, "needs one of `p`"),
        ({"design": {"kind": "bernoulli", "p": 0.5, "cluster": "c"}}, r"Remove \['cluster'\]"),
        ({"units": {"treatment": "z", "treated": ["a", "b"], "control": "c"}}, "need `design.shares`"),
        ({"time_zone": "Los Angeles"}, "such as America/Los_Angeles"),
        (
            {"metrics": [{"name": "y", "winsorize": 99}]},
            "^The spec: `metrics.0.winsorize.1` is 99.* Write 0.99.$",
        ),
        ({"design": {"kind": "bernoulli", "p": "50"}}, "`design.p` is 50.* Write 0.5.$"),
        ({"confidence": "95%"}, "Write 0.95.$"),
        ({"replicates": 10**7}, "65535"),
        ({"tree": {"max_depth": 50}}, "less than or equal to 8"),
        ({"motif_metrics": ["yy"]}, "`motif_metrics` names 'yy', which is no metric"),
        ({"motif_metrics": [], "tree": {"metrics": ["y"]}}, "add it to `motif_metrics`"),
        ({"motifs": "square_full"}, "Did you mean 'square-full'"),
        ({"motifs": ["2-1(strong)"]}, "needs `edges.strong_tie`"),
        ({"metrics": ["y", "y"]}, "uses a name twice"),
        ({"metrics": [{"name": "y", "denominater": "d"}]}, "^The spec: [^-]* Did you mean 'denominator'.$"),
    ],
)
def test_bad_values_are_refused_with_the_fix(change, message):
    with pytest.raises(InputError, match=message):
        load_spec(SPEC | change, DAY, ["edges", "units"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "output: again\n", "line 9: the key 'output' is given twice"),
        ("a: " + "[" * 5000, "limit of 20"),
        (
            "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1},' * 9}]\n" for n in range(1, 12)),
            "200,000 values",
        ),
        ("# " + "x" * 1_000_001, "over the limit"),
        (
            "? - &a0 [x,x]\n" + "".join(f"  - &a{n} [{f'*a{n - 1},' * 9}]\n" for n in range(1, 12)) + ": 1\n",
            "line 1: a key is a list",
        ),
        (f"a: &a {'x' * 100_000}\nb: [{'*a,' * 300}]", "20,000,000 characters"),
        (GOOD + "".join(f"k{n}: 1\n" for n in range(75_000)), "limit of 2,000 entries"),
        ("a:\n\tb: 1\n", "line 2: not valid YAML"),
        ("", "holds no `key: value` lines"),
    ],
    ids=range(9),
)
def test_bad_files_are_refused_at_once(spec_file, text, message):
    with pytest.raises(InputError, match=message):
        load_spec(spec_file(text), DAY)


def test_of_very_many_mistakes_the_first_are_told():
    unknown = {f"key{number}": 1 for number in range(75_000)}
    with pytest.raises(
        InputError, match=r"`units.key0` is not a key(.|\n)*There are 149,9\d\d more"
    ) as refused:
        load_spec(
            SPEC | unknown | {"edges": "e.csv", "units": unknown | {"treatment": "z"}},
            DAY,
            ["edges", "units"],
        )
    assert len(str(refused.value)) < 30_000


@pytest.mark.parametrize(("key", "limit"), [("segments", 5), ("motif_metrics", 1000)])
def test_a_list_of_names_has_a_limit(key, limit):
    with pytest.raises(InputError, match=f"`{key}` .* at most {limit} items"):
        load_spec(SPEC | {key: [f"name{it}" for it in range(limit + 1)]}, DAY, ["edges", "units"])


def test_dates():
    for text in (
        "2026-03-14",
        "2026/3/14",
        "20260314",
        "14.03.2026",
        "14/03/2026",
        "3/14/2026",
        "March 14th, 2026",
        "2026-03-14T02:00:00Z",
    ):
        assert parse_date(text) == date(2026, 3, 14)
    for text, message in (("03/04/2026", "could be 2026-03-04 or 2026-04-03"), ("2026-02-30", "not a date")):
        with pytest.raises(InputError, match=message):
            parse_date(text)


def test_nightly_defaults_merge_by_section():
    defaults = {
        "units": {"table": "t", "treatment": "z"},
        "design": {"kind": "bernoulli", "p": 0.5},
        "metrics": ["a"],
    }
    own = {"units": "u.csv", "design": {"kind": "complete"}, "metrics": ["b"]}
    assert overlay(defaults, own) == own | {"units": {"treatment": "z", "path": "u.csv"}}
    assert overlay(defaults, {"design": {"p": 0.1}})["design"] == {"kind": "bernoulli", "p": 0.1}


def test_the_shipped_files_are_valid_and_the_reference_names_every_key():
    for path in (ROOT / "conf").glob("example*.yaml"):
        assert validated(Spec, read_yaml(path), path.name).experiment
    for path in (ROOT / "conf/studies").glob("*.yaml"):
        if "audience" in read_yaml(path):
            assert validated(AudienceStudyFile, read_yaml(path), path.name).scenarios
            continue
        study = validated(StudyFile, read_yaml(path), path.name)
        assert all(list(study.methods(scenario)) for scenario in study.scenarios.values())
    schema = Spec.model_json_schema()
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    reference = (ROOT / "docs/reference/spec.md").read_text()
    assert [key for key in keys if f"`{key}`" not in reference and f".{key}`" not in reference] == []


def test_nightly_defaults_merge_at_every_depth():
    orders = {"table": "shop.orders", "id": "user", "time": "ts"}
    defaults = {
        "events": {"orders": orders, "path": orders},
        "edges": {"path": "e.csv", "src": "a", "dst": "b"},
    }
    own = {
        "events": {"orders": {"where": "amount > 10"}, "path": {"path": "p.csv"}},
        "edges": {"from": "orders", "days": 7},
    }
    assert overlay(defaults, own) == {
        "events": {
            "orders": orders | {"where": "amount > 10"},
            "path": {"path": "p.csv", "id": "user", "time": "ts"},
        },
        "edges": own["edges"],
    }
    halves, thirds = {"a": 0.5, "b": 0.5}, {"x": 0.3, "y": 0.7}
    assert (
        overlay({"design": {"shares": halves}}, {"design": {"shares": thirds}})["design"]["shares"] == thirds
    )
