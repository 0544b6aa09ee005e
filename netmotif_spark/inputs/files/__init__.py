"""Reads any table as its writer meant it. Nothing here knows what an experiment is."""
