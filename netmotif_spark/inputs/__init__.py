"""Reads the experiment: its units, edges, events and design."""
