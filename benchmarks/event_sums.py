"""The events' baseline: a fresh Spark process, with default settings, that only sums each user's events.

Usage: python -m benchmarks.event_sums TABLE [TABLE ...]
"""

import os
import sys

from pyspark.sql import SparkSession

if __name__ == "__main__":
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.memory": "8g",
        "spark.sql.shuffle.partitions": "16",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.master("local[2]").config(map=dict(settings)).getOrCreate()
    for path in sys.argv[1:]:
        spark.read.parquet(path).groupBy("user_id").sum("amount").write.format("noop").mode(
            "overwrite"
        ).save()
