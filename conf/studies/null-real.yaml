# As null.yaml, sized for a real graph of about 30,000 units. Run it with --edges.
runs: 1000
defaults: {replicates: 127, k_fractions: [0.2, 0.3, 0.4], adjusted: off}
scenarios:
  bernoulli: {model: none}
  unequal: {model: none, design: unequal}
  cluster: {model: none, design: cluster}
  complete: {model: none, design: complete}
  stratified: {model: none, design: stratified}
  complete-cluster: {model: none, design: complete-cluster}
  replicates: {model: none, design: replicates}
