# A/A ramps that are read on each of their twelve nights, twenty to a run.
units: 3000
degree: 10
runs: 50
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: []}
scenarios:
  no effect:
    phases: [0.01, 0.1, 0.5, 0.9]
    phase_days: 3
    shock: 3
    every_night: true
    statements: [not_harmful, none]
    models:
      {a: &nothing {model: sized, errors: 0},
       b: *nothing, c: *nothing, d: *nothing, e: *nothing, f: *nothing, g: *nothing, h: *nothing,
       i: *nothing, j: *nothing, k: *nothing, l: *nothing, m: *nothing, n: *nothing,
       o: *nothing, p: *nothing, q: *nothing, r: *nothing, s: *nothing, t: *nothing}
    experiments:
      {a: a, b: b, c: c, d: d, e: e, f: f, g: g, h: h, i: i, j: j,
       k: k, l: l, m: m, n: n, o: o, p: p, q: q, r: r, s: s, t: t}
