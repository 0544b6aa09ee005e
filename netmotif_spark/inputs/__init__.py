"""Reads edges and units as people have them, and refuses what could be misread."""
