"""Small warehouses that tests make for themselves, and the stages that read them."""

from datetime import date
from itertools import product

import numpy as np
import pandas as pd

from netmotif_spark.decision.judging import judged_checks
from netmotif_spark.engine.sharing import Sharing
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.results.findings import Findings, for_metric
from netmotif_spark.results.records import Check, Estimate
from netmotif_spark.run.pipeline import compute
from netmotif_spark.run.reading import enrol_users, open_units, read_users
from tests.helpers import QUICK_METHOD

USERS, START, LAST = 600, pd.Timestamp("2026-03-01"), date(2026, 3, 14)
ORDERS = {"name": "orders", "from": "orders"}


def on_day(days):
    return (START + pd.to_timedelta(np.floor(np.asarray(days) * 86400), "s")).as_unit("us")


def each_table(shop, **keys):
    return [{"name": name, "from": name} | keys for name in shop.tables]


def outcomes(checks, name):
    found = {metric: it for (check, metric), it in checks.items() if check == name}
    return {metric: "passed" if it.passed else it.severity for metric, it in found.items()}


def users_read(job, spec, as_of):
    return read_users(spec, enrol_users(job, spec, as_of, open_units(job, spec, None), Sharing()))


class Warehouse:
    """Its tables are frames, which a test may change before they are written."""

    def __init__(self, folder, p=0.5, enrol_days=7, users=USERS):
        self.folder, self.random = folder, np.random.default_rng(0)
        ids = np.arange(1, users + 1)
        self.z = (self.random.random(users) < p).astype(int)
        self.units = pd.DataFrame(
            {"user_id": ids, "z": self.z, "seen": on_day(self.random.random(users) * enrol_days)}
        )
        self.edges = pd.DataFrame(self.random.choice(ids, (3 * users, 2)), columns=["src", "dst"])
        self.p, self.tables = p, {"orders": self.events(1 + 0.5 * self.z)}

    def events(self, daily, first=0, after=14):
        count = self.random.poisson(np.broadcast_to(daily, len(self.z)) * (after - first))
        user = np.repeat(np.arange(1, len(self.z) + 1), count)
        return pd.DataFrame({"user_id": user, "ts": on_day(self.random.uniform(first, after, len(user)))})

    def in_treatment(self, rows, share):
        """A random share of the treated users' rows since the start."""
        is_theirs = (self.z[rows.user_id - 1] == 1) & (rows.ts >= "2026-03-01")
        return is_theirs & (self.random.random(len(rows)) < share)

    def raw_spec(self, units=(), events=(), **keys):
        for name, frame in (self.tables | {"units": self.units, "edges": self.edges}).items():
            frame.to_parquet(self.folder / f"{name}.parquet", index=False)
        listed = {
            "path": str(self.folder / "units.parquet"),
            "id": "user_id",
            "treatment": "z",
            "exposed_at": "seen",
        }
        sources = {
            name: {"path": str(self.folder / f"{name}.parquet"), "time": "ts"} | dict(events)
            for name in self.tables
        }
        spec = {
            "experiment": "shop",
            "edges": {"path": str(self.folder / "edges.parquet")},
            "units": {key: value for key, value in (listed | dict(units)).items() if value},
            "design": {"kind": "bernoulli", "p": self.p},
            "events": sources,
            "metrics": [ORDERS],
            "start": "2026-03-01",
            "output": str(self.folder / "out"),
            "tree": False,
        }
        return spec | QUICK_METHOD | keys

    def read(self, job, as_of=LAST, **keys):
        """Each user's arm and values, and the checks of the inputs, as they would be beside a lift of 10%."""
        spec = load_spec(self.raw_spec(**keys), as_of)
        found = users_read(job, spec, as_of)
        layout = found.population.layout
        rows = {int(row.id): [row.arm, *row["values"]] for row in found.population.frame.collect()}
        values = pd.DataFrame.from_dict(rows, "index", columns=["arm", *layout.categories, *layout.numbers])
        checks = [it for it in found.findings if isinstance(it, Check)]
        for metric, variant in product(spec.metrics, spec.units.arms[1:]):
            lift = Estimate(estimator="naive", estimand="lift", estimate=0.1, ci_lower=0.05, ci_upper=0.15)
            judged = judged_checks(metric, Findings([*found.findings, lift]).about(metric.name, variant))
            checks += for_metric(metric.name, judged)
        # Of several variants' checks, one that failed stands.
        return values.sort_index(), {
            (it.check, it.metric): it for it in sorted(checks, key=lambda it: -it.passed)
        }

    def findings(self, job, as_of=LAST, **keys):
        return compute(job, load_spec(self.raw_spec(**keys), as_of), as_of).findings

    def counts(self, events, since, after=14):
        """By pandas. `since` is each user's first moment that counts, by id."""
        taken = (events.ts >= events.user_id.map(since)) & (events.ts < on_day([after])[0])
        return events[taken].groupby("user_id").size().reindex(since.index, fill_value=0).to_dict()

    @property
    def first_seen(self):
        return self.units.groupby("user_id").seen.min()
