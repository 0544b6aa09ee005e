# What sampling hubs does to the estimate. Run it with --edges on a graph that has some.
runs: 40
analyses:
  exact: {sampling: {max_degree: 30000, max_cliques: 1000000000}}
  over 40 friends keep 20: {sampling: {max_degree: 40, neighbors: 20}}
