"""spark-submit entry point for `netmotif nightly`, with the same arguments."""

import sys

from netmotif_spark.cli import main

main(["nightly", *sys.argv[1:]])
