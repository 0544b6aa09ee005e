# Each threshold of the policy halved and doubled, on the same runs. A scenario names those that it can meet.
units: 5000
degree: 12
runs: 60
defaults:
  {replicates: 15, motifs: q-frac, k_fractions: [0.3], adjusted: off, variance: linear, distance: identical,
   covariates: [], neighbor_attributes: []}
scenarios:
  small effects:
    statements: [not_harmful, none]
    nights: 14
    first_look: 14
    thresholds:
      [spillover_level, curvature_level, clear_slope, contrary_slope, ruled_out_errors, curve_that_matters,
       reach_that_matters, most_times_spillover, refuting_level, harm_test_weight, side_test_weight,
       launch_share, after_dropping_share, early_nights_share, small_spillover]
    models: &sized
      own arm only: {model: sized}
      friends add half: {model: sized, ratio: 0.5}
      friends add twice: {model: sized, ratio: 2}
      no effect: {model: sized, errors: 0}
      friends take it all: {model: sized, ratio: -1}
      friends take twice: {model: sized, ratio: -2}
      friends take 4 times: {model: sized, ratio: -4}
  shapes:
    thresholds: all
    models: [share, diminishing, saturating, threshold, congestion, competition, linear-in-means, two-hop]
  a ramp:
    phases: [0.05, 0.2, 0.5]
    shock: 1
    shock_kind: multiplicative
    novelty: 0.2
    statements: [none]
    thresholds:
      [spillover_level, curvature_level, contrary_slope, slight_reach, ruled_out_errors, reach_that_matters,
       most_times_spillover, longest_stretch, slopes_level, phases_level, beyond_doubt, shock_level]
    models:
      {share: , diminishing: , saturating: , threshold: , none: , small: {model: sized, ratio: 0.5},
       larger: {model: sized, errors: 15}}
  partly enrolled:
    enrolled: 0.85
    thresholds: [most_outside, notable_outside, reach_that_matters, most_times_spillover]
    models: [share, diminishing, linear-in-means]
