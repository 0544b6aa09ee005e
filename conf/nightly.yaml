# Runs on the demo's data: `netmotif demo`, then `netmotif nightly conf/nightly.yaml --as-of 2026-03-01`.
# The demo has one assignment, which both experiments read here, so their reports warn that the arms are tied.
defaults:
  edges: {path: ../netmotif-demo/edges.parquet}
  units: {path: ../netmotif-demo/units.parquet, treatment: z}
  design: {kind: bernoulli, p: 0.5}
  covariates: [x]
  output: ../out
experiments:
  - example.yaml
  - experiment: sessions
    metrics: [sessions, {name: y, guardrail: 0.02}]
    motif_metrics: [sessions]  # The guardrail keeps its verdict, and is spared the paper's estimators.
