"""One experiment from its inputs to its tables, a night of them, and upkeep."""
