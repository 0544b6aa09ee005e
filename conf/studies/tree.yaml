units: 50000
runs: 8
defaults: {adjusted: off, k_fractions: [0.05]}
analyses:
  square-full: {tree: true}
  square-full depth 5: {tree: {max_depth: 5}}
  q-frac: {motifs: q-frac, tree: true}
  q-frac depth 2: {motifs: q-frac, tree: {max_depth: 2}}
