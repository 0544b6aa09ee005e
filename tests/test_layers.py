"""Imports run one way, as the data does."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import netmotif_spark

PACKAGE = Path(netmotif_spark.__file__).parent
# Each may import only those before it.
LAYERS = """
    version common policy spec kernels blocks designs metrics exposure results inference
    engine inputs motifs health estimators decision tables report run planning api simulation cli
    __init__ __main__
""".split()  # noqa: SIM905
ARRAY_CODE = (
    "kernels",
    "blocks",
    "designs",
    "metrics",
    "exposure",
    "results",
    "inference",
    "estimators",
    "decision",
)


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
    spark = ("pyspark", *(f"netmotif_spark.{layer}." for layer in ("engine", "inputs", "motifs")))
    assert [found for found in imports() if found[0] in ARRAY_CODE and found[2].startswith(spark)] == []


def offenders(pattern, but):
    files = (file for file in PACKAGE.rglob("*.py") if not file.is_relative_to(PACKAGE / but))
    return [str(file.relative_to(PACKAGE)) for file in files if re.search(pattern, file.read_text())]


def test_only_the_engine_touches_java_or_a_setting():
    private = r"sparkContext|SparkContext|py4j|\._j(vm|df|sc|spark)|\.rdd\b|\.conf\b|[\"']spark\.[a-z]+\."
    assert offenders(private, but="nowhere") and offenders(private, but="engine") == []
    assert offenders(r"import graphframes|from graphframes|pysail|deltalake|\.observe\(", but="engine") == []


def test_nothing_is_cached_or_broadcast_as_a_variable():
    """Serverless compute allows none of these."""
    assert offenders(r"\.(cache|persist|localCheckpoint)\(|context\.broadcast", but="nowhere") == []


def test_every_regular_expression_is_made_portable():
    assert offenders(r"\.rlike\(|F\.r(egexp|like)", but="inputs/files/regex.py") == []


def test_only_a_layout_knows_where_a_column_of_values_is():
    moving_or_counting = re.compile(r'numbers\.index|replace\(.*\bnumbers=|withColumn\("values"')
    found = {file.name for file in PACKAGE.rglob("*.py") if moving_or_counting.search(file.read_text())}
    assert found == {"layout.py", "values.py"}


def test_no_modules_import_each_other_in_a_circle():
    needs = {}
    for file in PACKAGE.rglob("*.py"):
        name = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        nodes = ast.walk(ast.parse(file.read_text()))
        needs[name] = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert len(list(TopologicalSorter(needs).static_order())) > 100  # It raises on a circle.


def test_reading_a_table_knows_nothing_of_the_experiment():
    names = {file.name for file in (PACKAGE / "inputs/files").glob("*.py")}
    used = {module for layer, file, module in imports() if layer == "inputs" and file in names}
    assert {module.split(".")[2] for module in used if module.startswith("netmotif_spark.inputs.")} == {
        "files"
    }
