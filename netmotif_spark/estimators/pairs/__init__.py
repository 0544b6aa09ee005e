"""`pairs`: the effect of a launch on events that name two users, with no graph."""
