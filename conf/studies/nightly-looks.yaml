# The power that reading a two-week experiment every night costs on its last one.
units: 1000
degree: 6
runs: 1000
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: []}
scenarios:
  an effect: {model: counts, effect: 0.5, nights: 14, first_look: 14}
