"""What each estimator supports is declared, is in the manual, and is all that it gives."""

import re
from pathlib import Path

import numpy as np
import pytest

from netmotif_spark.estimators import ESTIMATORS, MOTIF_ESTIMATORS, estimation
from netmotif_spark.estimators.core import support
from tests.helpers import QUICK_METHOD
from tests.stats.test_extending import ShareAboveThree

NAMES = {
    "Naive": ["naive", "ipw"],
    "Debiased": ["debiased"],
    "Feedback": ["feedback"],
    "NearestNeighbors": ["hajek", "ht"],
    "Adjusted": ["adjusted"],
    "FractionalQ": ["fractional_q"],
    "NamedPoints": ["near"],
    "TreeLeaves": ["tree"],
    "WithinPhases": [],  # These two give rows under the names of the first two.
    "SteadyUsers": ["naive"],
    "ClusterAdjusted": ["cluster_adjusted"],
    "Saturations": [],
    "Pairs": ["pairs"],
}
BY_NAME = {trait.name.lower(): trait for trait in support.TRIED}


def test_the_manual_has_what_the_code_declares():
    page = (Path(__file__).parents[2] / "docs/reference/estimators.md").read_text()
    section = page.split("## What works together")[1].split("\n## ")[0]
    tables = [
        [line.strip("| ").split(" | ") for line in it.splitlines()[2:]]
        for it in re.findall(r"(?:\|.*\n)+", section)
    ]
    traits, exceptions = tables
    declared = {
        name: kind.support for kind in (*ESTIMATORS, *MOTIF_ESTIMATORS) for name in NAMES[kind.__name__]
    }
    documented = frozenset(BY_NAME[it] for _, listed in traits for it in re.findall(r"`(\w+)`", listed))
    assert {it.traits for it in declared.values()} == {documented}
    assert {
        (name, tuple(BY_NAME[it] for it in re.findall(r"`(\w+)`", together)), reason.strip("`"))
        for names, together, reason in exceptions
        for name in re.findall(r"`(\w+)`", names)
    } == {(name, *exception) for name, it in declared.items() for exception in it.exceptions.items()}


def test_an_estimator_that_declares_nothing_is_withheld_beyond_the_plain_case(base, arm, monkeypatch):
    monkeypatch.setattr(estimation, "ESTIMATORS", (*ESTIMATORS, ShareAboveThree))
    y = np.random.default_rng(0).normal(3 + arm)
    metrics = ["y", {"name": "median", "column": "y", "quantile": 0.5}]
    rows = [
        it
        for it in base.changed(y=y).analyze(**QUICK_METHOD, metrics=metrics).estimates
        if it["estimator"] == "above"
    ]
    assert {(it["metric"], it["status"], it["estimate"] is None, it["selected"]) for it in rows} == {
        ("y", "ok", False, True),
        ("median", "unsupported", True, False),
    }


def test_two_estimators_cannot_give_the_same_rows(base, monkeypatch):
    monkeypatch.setattr(estimation, "ESTIMATORS", (*ESTIMATORS, type("Twin", (ESTIMATORS[0],), {})))
    with pytest.raises(ValueError, match="Two estimators give .* rows of 'naive'"):
        base.analyze(**QUICK_METHOD)


def test_a_kind_of_metric_that_is_not_listed_is_withheld_by_every_estimator(base, arm, monkeypatch):
    known = support._of_metric
    monkeypatch.setattr(support, "_of_metric", lambda coverage: known(coverage) | {"a new kind"})
    found = base.changed(y=np.random.default_rng(0).normal(3 + arm)).analyze(**QUICK_METHOD)
    assert "ok" not in {it["status"] for it in found.estimates}
    assert found.verdicts[0]["claim"] == "none" and "Use a plain sum" in found.verdicts[0]["reason"]
