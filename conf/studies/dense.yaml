# Responses that are hard to see on a small, dense graph. Run it with --edges.
runs: 100
defaults: {replicates: 63, motifs: q-frac, k_fractions: [0.05], adjusted: off, variance: linear}
scenarios:
  half treated:
    models: &models [base, per-friend, activity, diminishing, most-friends, linear-in-means, contagion]
  256 clusters: {design: cluster, clusters: 256, models: *models}
