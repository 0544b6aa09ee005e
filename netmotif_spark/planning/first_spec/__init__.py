"""`netmotif init`: a first spec, from the names and the first rows of a team's tables."""
