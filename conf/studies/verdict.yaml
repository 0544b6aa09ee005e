# The verdict where the response adds up over friends, is curved, or reaches beyond them. Add --edges for a real graph.
units: 50000
runs: 100
defaults: {replicates: 63, motifs: q-frac, k_fractions: [0.05], adjusted: off, variance: linear}
scenarios:
  half treated:
    models:
      base:
      augmented: {kappa: 0.8, lambda: 0.5}
      non-monotone:
      confounded:
      none:
      per-friend:
      activity:
      conversion:
      two-sided:
      best-friend:
      saturating:
      threshold:
      diminishing:
      congestion:
      competition:
      dynamic T=1: {model: dynamic}
      dynamic T=2: {model: dynamic, steps: 2}
      dynamic T=3: {model: dynamic, steps: 3}
      linear-in-means:
      contagion:
      two-hop:
