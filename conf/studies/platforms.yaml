# Uneven arms, partial enrolment and clusters. Run it with --edges on a real graph.
runs: 100
defaults: {replicates: 63, motifs: q-frac, k_fractions: [0.05], adjusted: off, variance: linear}
scenarios:
  5% treated:
    p: 0.05
    models: &models [base, per-friend, activity, two-sided, best-friend, diminishing, threshold, linear-in-means,
                     contagion]
  10% treated: {p: 0.1, models: *models}
  90% treated: {p: 0.9, models: *models}
  10% enrolled: {enrolled: 0.1, models: *models}
  20% enrolled: {enrolled: 0.2, models: *models}
  512 clusters: {design: cluster, models: *models}
