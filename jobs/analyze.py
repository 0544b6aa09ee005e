"""spark-submit entry point for `netmotif analyze`, with the same arguments."""

import sys

from netmotif_spark.cli import main

main(["analyze", *sys.argv[1:]])
