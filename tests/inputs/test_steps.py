"""When a ramp's steps come, as the spec declares it and as the log shows it."""

from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from netmotif_spark import InputError, analyze
from netmotif_spark.health.design_checks import phase_hours
from netmotif_spark.inputs.phases import hour_of_the_step, ramp_of, with_settled_phases
from netmotif_spark.run.spec_changes import spec_changes
from netmotif_spark.spec.experiment import Spec
from netmotif_spark.spec.loading import read_yaml
from tests.engines import in_zone
from tests.helpers import SPEC
from tests.warehouse import USERS, Warehouse, on_day

pytestmark = pytest.mark.each_engine

FIRST = {"start": "2026-03-01", "p": 0.2}
MOVING = {"exposed_at": None, "assigned_at": "seen"}


def ramp_spec(*later, **keys):
    design = {"kind": "bernoulli", "phases": [FIRST, *later]}
    return Spec.model_validate(
        SPEC | {"design": design, "units": {"treatment": "z", "assigned_at": "at"}} | keys
    )


@pytest.mark.parametrize(
    ("written", "hour"),
    [
        ("2026-03-04", 0),
        ("2026-03-04 18:00", 18),
        ("March 4, 2026, 6:00 pm", 18),
        ("2026-03-04T17:00:00Z", 18),
        ("2026-03-04 12:00 -05:00", 18),
        ("2026-03-04T00:00:00Z", 0),  # A date, as in a table
        (datetime(2026, 3, 4, 18), 18),
    ],
)
def test_a_phase_begins_on_the_clock_of_the_run(spark, written, hour):
    spec = ramp_spec({"start": written, "p": 0.5}, time_zone="Europe/Berlin")
    spec = with_settled_phases(in_zone(spark, spec.time_zone), spec)
    assert ramp_of(spec, date(2026, 3, 6)).bounds == (0, 3 + hour / 24, 6)
    assert (
        Spec.model_validate_json(spec.model_dump_json(by_alias=True, exclude_unset=True)).design
        == spec.design
    )


@pytest.mark.parametrize("everyone", [{"p": 1}, {"p": 0}, {"shares": {"0": 0, "1": 1}}])
def test_a_phase_with_everyone_in_one_arm_ends_the_experiment(everyone):
    at_midnight = ramp_spec({"start": "2026-03-08"} | everyone, end="2026-03-14")
    assert at_midnight.last_day(date(2026, 4, 1)) == date(2026, 3, 7)
    at_six = ramp_spec({"start": "2026-03-08 18:00"} | everyone)
    assert ramp_of(at_six, at_six.last_day(date(2026, 4, 1))).bounds == (0, 7.75)
    assert not ramp_of(at_six, date(2026, 3, 7)).is_closed
    cut_short = spec_changes(
        [(date(2026, 3, 6), ramp_spec(end="2026-03-14")), (date(2026, 3, 7), at_midnight)]
    )
    assert "forfeits" in cut_short.detail


@pytest.mark.parametrize(
    ("later", "message"),
    [
        ([{"start": "2026-03-04 18:00"}, {"start": "2026-03-04 09:00"}], "out of order"),
        ([{"start": "2026-03-04 18:00 PST"}], "is not a time of day"),
        ([{"start": "9999-12-31"}], "out of range"),
    ],
)
def test_phases_that_cannot_be_are_refused(later, message):
    with pytest.raises(ValueError, match=message):
        ramp_spec(*later)


@pytest.mark.parametrize("day", ["0001-01-01", "9999-12-31", date.min, date.max])
def test_an_extreme_date_is_refused_but_may_end_an_experiment(day, tmp_path):
    spec = Warehouse(tmp_path).raw_spec()
    with pytest.raises(InputError, match="out of range"):
        analyze(spec, as_of=day)
    with pytest.raises(InputError, match="`start`.*out of range"):
        analyze(spec | {"start": day}, as_of="2026-03-14")
    assert Spec.model_validate(spec | {"end": "9999-12-31"}).last_day(date(2026, 3, 14)) == date(2026, 3, 14)


def test_a_step_is_told_from_visits_that_trail_off():
    def hour(*counts):
        return hour_of_the_step(np.array(counts))

    assert hour(0, 0, 0, 500, 0) == hour(1, 0, 0, 400, 300, 200) == hour(0, 0, 0, 40, 400, 300) == 3
    assert (
        hour(500, 3, 0)
        == hour(30, 20, 10, 40, 200, 400)
        == hour(0, 0, 20, 60, 150, 400)
        == hour(0, 0, 4)
        == 0
    )


def test_newcomers_propensities_are_held_to_the_hour_of_the_step():
    ramp, random = (
        ramp_of(ramp_spec({"start": "2026-03-04", "p": 0.5}), date(2026, 3, 6)),
        np.random.default_rng(0),
    )

    def checked(delay):
        treated = random.binomial(60, np.where(np.arange(-24, 24) < delay, 0.2, 0.5))
        return phase_hours(ramp, np.column_stack([60 - treated, treated])[None])

    assert sum(not checked(0).passed for _ in range(2000)) <= 4
    assert "from about 2026-03-04 18:00" in checked(18).detail and "2026-03-03 18:00" in checked(-6).detail


def test_a_log_that_contradicts_the_declared_hour_is_refused_with_the_right_one(job, tmp_path):
    shop = Warehouse(tmp_path, enrol_days=0)
    luck = shop.random.random(USERS)
    first = shop.units.assign(z=(luck < 0.2) * 1)
    shop.units = pd.concat([first, first.assign(z=(luck < 0.5) * 1, seen=on_day([6.75])[0])])

    def read(start):
        design = {"kind": "bernoulli", "phases": [FIRST, {"start": start, "p": 0.5}]}
        return shop.read(job, units=MOVING, design=design)

    with pytest.raises(InputError, match="begin 18 hour.*`start: 2026-03-07 18:00`"):
        read("2026-03-07")
    with pytest.raises(InputError, match="two arms within one phase.*moves at 2026-03-07 18:00"):
        read("2026-03-07 21:00")


def test_dates_cannot_tell_which_propensity_a_newcomer_had_on_the_day_of_a_step(job, tmp_path):
    shop = Warehouse(tmp_path)
    shop.units["seen"] = shop.units.seen.dt.floor("D")
    with pytest.raises(InputError, match="holds dates, and a phase begins at 2026-03-04 18:00"):
        shop.read(
            job, design={"kind": "bernoulli", "phases": [FIRST, {"start": "2026-03-04 18:00", "p": 0.5}]}
        )


def test_the_first_phase_may_begin_after_midnight(tmp_path):
    def bounds(design):
        (tmp_path / "design.yaml").write_text(design)
        spec = ramp_spec(design=read_yaml(tmp_path / "design.yaml"))
        return ramp_of(spec, date(2026, 3, 2)).bounds

    phases = "kind: bernoulli\nphases: [{start: 2026-03-01 18:00, p: 0.5}]"
    assert bounds(phases) == (0.75, 2) and bounds(f"p: 0.1\n{phases}") == (0, 0.75, 2)
