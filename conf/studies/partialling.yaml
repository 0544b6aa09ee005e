units: 10000
runs: 60
defaults: {adjusted: off, k_fractions: [0.05]}
scenarios:
  confounded: {model: confounded}
analyses:
  without: {}
  with: {partial_out: true}
