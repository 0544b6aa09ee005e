# What a ramp is measured against, and where it cannot see.
units: 12000
degree: 100
runs: 100
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: [], sampling: {max_degree: 16, neighbors: 8}}
scenarios:
  all days at half: {models: [share, diminishing]}
  stops at half: {phases: [0.01, 0.1, 0.5], shock: 6, models: [share, two-sided, diminishing, saturating, threshold]}
  novelty: {phases: [0.01, 0.1, 0.5, 0.9], shock: 6, novelty: 1, models: [share, none]}
