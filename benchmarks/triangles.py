"""The baseline: a fresh Spark process, with default join settings, that only counts a graph's triangles.

Usage: python -m benchmarks.triangles EDGES
"""

import os
import sys

from graphframes import GraphFrame
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from netmotif_spark.engine.classic.jars import ensure_jars


def triangles(spark: SparkSession, path: str) -> int:
    if path.endswith(".parquet"):
        listed = spark.read.parquet(path).toDF("x", "y")
    else:
        cells = [F.regexp_extract("value", r"^(\d+)[\s,]+(\d+)", group).try_cast("long") for group in (1, 2)]
        listed = spark.read.text(path).select(*cells).toDF("x", "y")
    simple = (
        listed.where("x <> y")
        .selectExpr("least(x, y) low", "greatest(x, y) high")
        .distinct()
        .localCheckpoint()
    )
    nodes = simple.selectExpr("explode(array(low, high)) id").groupBy("id").count().localCheckpoint()
    for end in ("low", "high"):
        simple = simple.join(nodes.toDF(end, f"{end}_degree"), end, "inner")
    flip = "low_degree > high_degree"
    arcs = simple.selectExpr(f"if({flip}, high, low) src", f"if({flip}, low, high) dst").localCheckpoint()
    return GraphFrame(nodes.select("id"), arcs).find("(u)-[]->(v); (u)-[]->(w); (v)-[]->(w)").count()


if __name__ == "__main__":
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.jars": ",".join(str(jar) for jar in ensure_jars() if "graphframes" in jar.name),
        "spark.driver.memory": "8g",
        "spark.sql.shuffle.partitions": "16",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    print(
        triangles(
            SparkSession.builder.master("local[2]").config(map=dict(settings)).getOrCreate(), sys.argv[1]
        )
    )
