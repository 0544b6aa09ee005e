"""Compiled array code. Nothing here imports Spark."""
