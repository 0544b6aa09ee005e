"""Units are randomized, and their audience is measured. docs/audience.md has the equations."""
