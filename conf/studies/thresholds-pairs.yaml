# The thresholds that bear on events between two users, halved and doubled.
units: 3000
runs: 60
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: [], sampling: {max_degree: 16, neighbors: 8}}
scenarios:
  half enrolled:
    enrolled: 0.5
    statements: [not_harmful, pairs, none]
    thresholds: [spillover_level, refuting_level, pairs_test_weight, most_off_graph, most_unseen_outside]
    models: {sender: &planted {effect: 0.1}, recipient: *planted, both: *planted, displacement: *planted}
