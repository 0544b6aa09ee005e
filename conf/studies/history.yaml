# Histories of 50 experiments, whose ratios of spillover to direct effect differ. Each metric has its own.
units: 2000
runs: 1000
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: [], sampling: {max_degree: 32, neighbors: 32}}
scenarios:
  ratios differ:
    history: 50
    models:
      a: {model: sized, errors: 3, ratio: 0, ratio_spread: 0.5}
      b: {model: sized, errors: 3, ratio: 0.5, ratio_spread: 0.5}
      c: {model: sized, errors: 3, ratio: -0.5, ratio_spread: 0.5}
      d: {model: sized, errors: 3, ratio: 1, ratio_spread: 1}
      e: {model: sized, errors: 2, ratio: 0.5, ratio_spread: 0.5}
      f: {model: sized, errors: 2, ratio: -1, ratio_spread: 1}
      g: {model: sized, errors: 6, ratio: 0, ratio_spread: 0.3}
      h: {model: sized, errors: 6, ratio: 0.5, ratio_spread: 1}
      i: {model: sized, errors: 12, ratio: 0.5, ratio_spread: 0.5}
      j: {model: sized, errors: -3, ratio: 0.5, ratio_spread: 0.5}
