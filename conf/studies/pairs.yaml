# Effects planted in a log of who wrote to whom. Add --log, --cut and --until for a real one.
units: 5000
runs: 400
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: [], sampling: {max_degree: 16, neighbors: 8}}
scenarios:
  half:
    models:
      sender: &planted {effect: 0.4, spillover: pairs}
      recipient: *planted
      both: *planted
      displacement: *planted
      cascade: *planted
  a tenth: {p: 0.1, models: &between_two {sender: *planted, recipient: *planted, both: *planted}}
  clusters: {design: cluster, clusters: 200, models: *between_two}
