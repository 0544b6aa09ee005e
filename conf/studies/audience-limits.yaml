# Harder cases for an audience, on a smaller world. docs/explanation/validation.md has the results.
audience: creators
units: 20000
runs: 200
scenarios:
  no effect: {effect: 0, statements: [none]}
  a tenth treated: {p: 0.1, taken: 0.5}
  effects that differ: {effect: 1, spread: 1, taken: 0.5}
  fixed counts: {design: complete, taken: 0.5}
  32 clusters: {design: cluster, clusters: 32, taken: 0.5}
  two variants: {variants: 2, p: 0.66, taken: 0.5}
  a third enrolled: {enrolled: 0.33}
  old ties only: {on_new_ties: 0}
  new ties thrice: {on_new_ties: 3}
