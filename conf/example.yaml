# Runs on the demo's data: `netmotif demo`, then `netmotif analyze conf/example.yaml`.
experiment: example
edges: {path: ../netmotif-demo/edges.parquet}
units: {path: ../netmotif-demo/units.parquet, id: id, treatment: z, treated: 1, control: 0}
design: {kind: bernoulli, p: 0.5}
metrics:
  - y
  - {name: y_per_session, column: y, denominator: sessions}
covariates: [x]
neighbor_attributes: [x]
segments: [x]
fractional_q: 0.6
near:
  - {name: half_of_friends, arm: treated, features: {2-1: 0.5}}
output: ../out
