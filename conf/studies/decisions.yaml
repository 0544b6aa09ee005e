# Decisions under each statement, for effects that a plain A/B test just detects. Add --edges for a real graph.
units: 20000
degree: 100
runs: 200
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: [], sampling: {max_degree: 32, neighbors: 32}}
scenarios:
  sized:
    statements: [not_harmful, none]
    models:
      own arm only: {model: sized}
      friends add half: {model: sized, ratio: 0.5}
      friends take it all: {model: sized, ratio: -1}
      friends take twice: {model: sized, ratio: -2}
      friends take 4 times: {model: sized, ratio: -4}
      friends take 8 times: {model: sized, ratio: -8}
      taking:
      first guardrail: &untouched {model: sized, errors: 0, guardrail: 0.05}
      second guardrail: *untouched
      third guardrail: *untouched
    experiments:
      own arm only: [own arm only]
      three guardrails: [own arm only, first guardrail, second guardrail, third guardrail]
      friends add half: [friends add half]
      friends take it all: [friends take it all]
      friends take twice: [friends take twice]
      friends take 4 times: [friends take 4 times]
      friends take 8 times: [friends take 8 times]
      taking: [taking]
