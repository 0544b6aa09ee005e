# Creators are randomized and viewers measured. Treated creators draw a fifth more, and take none, half or all of it
# from other creators. docs/explanation/validation.md has the results.
# For the real shop, add `--log online-retail.csv.gz --cut 0.434`.
audience: creators
units: 60000
runs: 200
scenarios:
  none taken: {taken: 0, statements: [not_harmful]}
  half taken: {taken: 0.5, statements: [not_harmful]}
  all taken: {taken: 1, statements: [not_harmful]}
