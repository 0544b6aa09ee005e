"""Spark with its Java in reach: embedded, under spark-submit, or the caller's own. It is the reference."""
