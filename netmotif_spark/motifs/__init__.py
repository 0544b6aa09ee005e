"""Motif queries on the graph, and the ego networks built from them."""
