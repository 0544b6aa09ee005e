# Motif sets and distance metrics, as the attribute and common friends matter more or less.
units: 10000
runs: 30
defaults: {adjusted: off, k_fractions: [0.05], partial_out: true}
scenarios:
  base: {}
  lambda 0: {model: augmented, lambda: 0}
  kappa 1: {model: augmented, kappa: 1}
analyses:
  square-full: {}
  square-nocov: {motifs: square-nocov}
  triad: {motifs: triad}
  q-frac: {motifs: q-frac}
  identical: {distance: identical}
  regression_cov: {distance: regression_cov}
  lasso_cv: {distance: lasso_cv}
  lasso_cv_cov: {distance: lasso_cv_cov}
