# Quantiles of a skewed time with a standard deviation of 0.6.
units: 10000
runs: 200
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: []}
scenarios:
  bernoulli:
    models:
      median alone: {model: latency, quantile: 0.5, effect: 0.1}
      tail alone: {model: latency, quantile: 0.9, effect: 0.1}
      median shifted: {model: latency, quantile: 0.5, effect: 0.1, ratio: 1}
      tail shifted: {model: latency, quantile: 0.9, effect: 0.1, ratio: 1}
      median shifted far: {model: latency, quantile: 0.5, effect: 0.3, ratio: 2}
      tail shifted far: {model: latency, quantile: 0.9, effect: 0.3, ratio: 2}
