"""From estimates and checks to a verdict per metric, and a decision per variant."""
