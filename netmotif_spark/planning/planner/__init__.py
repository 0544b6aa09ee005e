"""`plan SPEC`: how long each design would take, how often it would be right, and which to choose."""
