"""A ramp as one experiment: each phase's slope, and the curve through them."""
