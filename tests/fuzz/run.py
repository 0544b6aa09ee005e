"""Fuzzes a parser with atheris, outside CI. Only `InputError` may come out of it.

    pip install atheris
    python -m tests.fuzz.run sniffer|spec|filter -max_total_time=300

Add any input that it breaks on to `FOUND` in test_found.py.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["netmotif_spark.inputs", "netmotif_spark.spec"]):
    from tests.fuzz.targets import SEEDS, TARGETS

if __name__ == "__main__":
    _, name, *options = sys.argv
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(SEEDS[name]):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([name, corpus, "-max_len=700", "-timeout=10", *options], TARGETS[name])
        atheris.Fuzz()
