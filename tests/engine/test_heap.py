import os
import subprocess
import sys

import pytest

# The builder makes the heap grow, and then lets go of its bytes.
PROGRAM = """
from netmotif_spark.engine.classic.session import get_session
from netmotif_spark.engine.lookup import engine_of
spark = get_session("local[1]")
java = spark._jvm
java.StringBuilder(2_100_000_000).trimToSize()
before = java.Runtime.getRuntime().totalMemory()
engine_of(spark).give_back_memory()
print(before, java.Runtime.getRuntime().totalMemory(), spark.range(5).count())
"""


@pytest.mark.slow
@pytest.mark.java
def test_embedded_java_gives_back_the_heap_that_it_no_longer_uses():
    environment = os.environ | {"NETMOTIF_MEMORY": "4g"}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment, text=True)
    before, after, rows = map(int, printed.split()[-3:])
    assert before > 2.1e9
    assert after < before - 1.5e9
    assert rows == 5
