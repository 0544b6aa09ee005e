"""Imports run one way, as the data does."""

import ast
from pathlib import Path

import netmotif_spark

PACKAGE = Path(netmotif_spark.__file__).parent
# Each may import only those before it.
LAYERS = """
    version errors home spec kernels blocks runtime inputs motifs exposure inference estimators analysis
    daemon tables pruning report delivery pipeline census night nightly result api design simulation cli
    __init__ __main__
""".split()  # noqa: SIM905
ARRAY_CODE = ("kernels", "blocks", "exposure", "inference", "estimators", "analysis")


def imports():
    """(layer, file, module imported), wherever in the file the import stands."""
    for file in PACKAGE.rglob("*.py"):
        layer = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((layer, file.name, f"{node.module}.{name.name}") for name in node.names)
            elif isinstance(node, ast.Import):
                yield from ((layer, file.name, name.name) for name in node.names)


def test_no_import_runs_against_the_flow():
    own = [found for found in imports() if found[2].startswith("netmotif_spark.")]
    assert len(own) > 100
    assert [found for found in own if LAYERS.index(found[2].split(".")[1]) > LAYERS.index(found[0])] == []


def test_the_statistics_never_reach_spark():
    spark = ("pyspark", *(f"netmotif_spark.{layer}." for layer in ("runtime", "inputs", "motifs")))
    assert [found for found in imports() if found[0] in ARRAY_CODE and found[2].startswith(spark)] == []
