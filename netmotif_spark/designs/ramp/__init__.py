"""A ramp: its phases, and Bernoulli randomization whose propensities follow them."""
