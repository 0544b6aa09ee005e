# 100 friends each, with motifs counted on all of them or on about 32.
units: 12000
degree: 100
runs: 100
defaults: {replicates: 63, motifs: q-frac, k_fractions: [0.05], adjusted: off, variance: linear}
scenarios:
  bernoulli:
    models: &models [base, per-friend, activity, two-sided, best-friend, diminishing, threshold, linear-in-means,
                     contagion]
  512 clusters: {design: cluster, models: *models}
analyses:
  exact: {}
  32 kept: {sampling: {max_degree: 32, neighbors: 32}}
