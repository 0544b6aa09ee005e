# Coverage from few clusters to many, and a response that needs most of one's friends. Run it with --edges.
runs: 300
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: "off", variance: linear, distance: identical,
   covariates: [], neighbor_attributes: []}
scenarios:
  20 clusters: &few
    design: cluster
    clusters: 20
    models:
      winner: {model: returning, errors: 3.3}
      most-friends: {}
    statements: [not_harmful]
    experiments: {winner: [winner]}
  2000 clusters: {<<: *few, clusters: 2000}
