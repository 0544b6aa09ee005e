"""Inputs on which fuzzing once broke a parser. Each must now be read, or refused with an `InputError`."""

import pytest

from tests.fuzz.targets import SEEDS, TARGETS

FOUND = [
    ("sniffer", b'\x06#"\x01"\r\x01'),
]


@pytest.mark.parametrize(("name", "data"), [*FOUND, *((name, it) for name in SEEDS for it in SEEDS[name])])
def test_it_raises_nothing_else(name, data):
    assert TARGETS[name](data) is None
