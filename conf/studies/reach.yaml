# Whether a second hop helps when influence travels further than friends.
units: 20000
runs: 50
defaults: {k_fractions: [0.02, 0.05, 0.1], hops: 2}
scenarios:
  dynamic T=3: {model: dynamic, steps: 3}
