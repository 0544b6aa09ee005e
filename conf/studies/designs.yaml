# Winners and traps under coins and under clusters. Run it with --edges on each real graph. Without that, the
# graph is of communities with 100 friends each.
units: 12800
degree: 100
community_size: 100
rewiring: 0.4
runs: 200
defaults:  # The paper's estimators decide no verdict here.
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: "off", variance: linear, distance: identical,
   covariates: [], neighbor_attributes: []}
scenarios:
  coins: &coins
    models:
      winner: {model: returning, errors: 3.3}
      trap: {model: returning, errors: 3.3, ratio: -1}
    statements: [not_harmful]
    experiments: {winner: [winner], trap: [trap]}
  128 clusters: {<<: *coins, design: cluster, clusters: 128}
