# No interference: ratio metrics, relative lift, unequal variants, and false splits of the tree.
units: 20000
runs: 1000
defaults:
  replicates: 255
  k_fractions: [0.1, 0.15]
  metrics: [y, {name: rate, column: y, denominator: sessions}]
  tree: true
scenarios:
  two variants: {model: none, variants: 2, p: 0.6}
