# Ramps in each form, with shocks of up to three times the effect. Add --edges for a real graph.
units: 12000
degree: 100
runs: 100
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: [], sampling: {max_degree: 16, neighbors: 8}}
scenarios:
  sticky:
    phases: &ramp [0.01, 0.1, 0.5, 0.9]
    shock: 6
    models: [share, per-friend, best-friend, diminishing, saturating, threshold]
  fresh:
    {phases: *ramp, form: fresh, shock: 2, shock_kind: multiplicative, models: &additive [share, per-friend, best-friend]}
  newcomers: {phases: *ramp, form: newcomers, shock: 6, models: *additive}
  enrolment: {phases: [0.02, 0.2, 1], form: enrolment, shock: 2, shock_kind: multiplicative, models: *additive}
