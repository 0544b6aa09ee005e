# The paper's Table 1.
units: 10000
runs: 250
scenarios:
  bernoulli: {}
  cluster: {design: cluster, clusters: 512}
