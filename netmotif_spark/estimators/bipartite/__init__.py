"""Units are randomized, and their audience is measured. launch.py and errors.py have the equations."""
