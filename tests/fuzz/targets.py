"""What the fuzzer feeds bytes to, and where it starts from."""

import tempfile
from contextlib import suppress
from datetime import date
from pathlib import Path

from netmotif_spark.common.errors import InputError
from netmotif_spark.inputs.files.filter_uses import mentions
from netmotif_spark.inputs.files.listing import Sample
from netmotif_spark.inputs.files.sniff import sniff
from netmotif_spark.inputs.preflight import load_spec
from netmotif_spark.spec.data import Edges, Source


def sniffer(data):
    """The first byte chooses the options."""
    flags = data[0] if data else 0
    source = Edges() if flags & 1 else Source(header=None if flags & 2 else bool(flags & 16))
    with suppress(InputError):
        sniff(
            "t.csv",
            Sample(data[1:], bool(flags & 4), None),
            source,
            ["id", "z"] * bool(flags & 8),
            bool(flags & 1),
        )


def spec(data):
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        Path(folder, "spec.yaml").write_bytes(data)
        load_spec(Path(folder, "spec.yaml"), date(2026, 3, 14), ["edges", "units"])


def where(data):
    list(mentions(data.decode(errors="replace")))


TARGETS = {"sniffer": sniffer, "spec": spec, "filter": where}
SPEC = b"""experiment: e
units: {treatment: z, exposed_at: at, where: "day = '{as_of}'", time_format: '%d/%m/%y'}
design: {kind: bernoulli, p: 0.5, phases: [{start: 2026-03-04 18:00, p: 0.8}]}
events: {orders: {table: o, id: a, other: b, time: ts, event_id: [x]}}
metrics:
- y
- {name: r, from: orders, column: a.b, pre_days: 7, winsorize: 0.99, window: {until: 7d}, guardrail: 0.1}
start: 2026-03-01
end: 14.03.2026
time_zone: Europe/Paris
k_fractions: [0.1]
motifs: [2-1(x=1), triad]
near: {name: n, arm: treated, features: {2-1: 0.5}}
output: out
"""
SEEDS = {
    "sniffer": [
        b'\x0eid,z\n1,"a""b"\n2,"c\nd"\n',
        b"\x05# edges\n1 2\n2 3\n",
        b"\x05%%MatrixMarket matrix coordinate\n3 3 2\n1 2\n",
        b"\x0esep=;\r\nTitle\r\nid;z\r\n1;0,5\r\n",
        b"\x0d" + "from\tto\na\tb\n".encode("utf-16"),
    ],
    "spec": [SPEC],
    "filter": [b"a.b > 1 AND `c d` IN ('x', 2) OR cast(e AS date) BETWEEN f AND g -- h"],
}
