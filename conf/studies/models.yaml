# Every estimator on every outcome model.
units: 20000
runs: 50
defaults: {fractional_q: 0.6, k_fractions: [0.02, 0.05, 0.1]}
scenarios:
  base: {}
  augmented: {model: augmented, kappa: 0.8, lambda: 0.5}
  dynamic T=1: {model: dynamic}
  dynamic T=2: {model: dynamic, steps: 2}
  dynamic T=3: {model: dynamic, steps: 3}
  non-monotone: {model: non-monotone}
  confounded: {model: confounded}
  saturating: {model: saturating}
  threshold: {model: threshold}
  none: {model: none}
analyses:
  linear: {adjusted: linear}
  spline: {adjusted: spline}
