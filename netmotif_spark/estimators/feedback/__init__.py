"""`feedback`: its walks over the graph, and its fit."""
