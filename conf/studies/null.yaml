# No interference, under every design. 255 replicates keep 7,000 analyses affordable.
units: 5000
runs: 1000
defaults: {replicates: 255, k_fractions: [0.1, 0.2], adjusted: off}
scenarios:
  bernoulli: {model: none}
  unequal: {model: none, design: unequal}
  cluster: {model: none, design: cluster}
  complete: {model: none, design: complete}
  stratified: {model: none, design: stratified}
  complete-cluster: {model: none, design: complete-cluster}
  replicates: {model: none, design: replicates}
