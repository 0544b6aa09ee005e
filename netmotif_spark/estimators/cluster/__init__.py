"""`cluster_adjusted`: the difference between the arms, adjusted at the level of the cluster."""
