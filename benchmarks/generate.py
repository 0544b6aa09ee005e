"""Generates the benchmarks' inputs on Spark.

Usage: python -m benchmarks.generate FOLDER NAME [EDGES]
"""

import sys

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from netmotif_spark.engine.classic.session import get_session
from netmotif_spark.engine.keys import uniform_by_hash

# name: (units, friends of each)
SIZES = {
    "ws2k": (2_000, 10),
    "ws50k": (50_000, 10),
    "ws100k": (100_000, 10),
    "ws200k": (200_000, 10),
    "hub": (200_000, 10),
    "clique": (200_000, 10),
    "ws1m": (1_000_000, 10),
    "ws2m": (2_000_000, 10),
    "friends100": (100_000, 100),
    "friends200": (200_000, 200),
}
HUB_FRIENDS = 20_000
CLIQUE_UNITS = 1_000


def uniform(name: str, *columns: str) -> Column:
    return uniform_by_hash(F.lit(name), *columns)


def watts_strogatz(spark: SparkSession, nodes: int, friends: int) -> DataFrame:
    """Rewiring 0.5. The few repeats and loops are left for the pipeline to clean."""
    ring = spark.range(nodes).select(
        F.col("id").alias("src"), F.explode(F.sequence(F.lit(1), F.lit(friends // 2))).alias("step")
    )
    anywhere = F.floor(uniform("target", "src", "step") * nodes)
    dst = F.when(uniform("rewire", "src", "step") < 0.5, anywhere).otherwise(
        (F.col("src") + F.col("step")) % nodes
    )
    return ring.select("src", dst.alias("dst"))


def units_of(edges: DataFrame) -> DataFrame:
    """Ten metrics that rise with the treated share of friends."""
    out_edges = edges.toDF("id", "friend").union(edges.select("dst", "src"))
    shares = out_edges.groupBy("id").agg(F.mean((uniform("z", "friend") < 0.5).cast("int")).alias("share"))
    z, x = ((uniform(name, "id") < 0.5).cast("int") for name in ("z", "x"))
    metrics = [
        ((1 + x) * (1 + z + (2 - m / 10) * F.col("share")) + uniform(f"y{m}", "id")).alias(f"y{m}")
        for m in range(10)
    ]
    return shares.select("id", z.alias("z"), x.alias("x"), *metrics)


def generate(folder: str, name: str, real: str | None = None) -> None:
    spark = get_session()
    if real:
        cells = (F.regexp_extract("value", r"^(\d+)[\s,]+(\d+)", group).try_cast("long") for group in (1, 2))
        edges = spark.read.text(real).select(*cells).toDF("src", "dst").dropna()
    else:
        nodes, friends = SIZES[name]
        edges = watts_strogatz(spark, nodes, friends)
        if name == "hub":
            edges = edges.union(spark.range(0, nodes, nodes // HUB_FRIENDS).select(F.lit(nodes), "id"))
        if name == "clique":
            members = spark.range(CLIQUE_UNITS)
            edges = edges.union(members.toDF("a").crossJoin(members.toDF("b")).where("a < b"))
        edges.write.mode("overwrite").parquet(f"{folder}/edges.parquet")
    units_of(edges).write.mode("overwrite").parquet(f"{folder}/units.parquet")


if __name__ == "__main__":
    generate(*sys.argv[1:])
