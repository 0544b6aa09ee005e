# Groups are randomized and their members measured. Treated groups draw a fifth more, and take none, half or all of
# it from other groups. docs/explanation/validation.md has the results.
audience: groups
units: 60000
runs: 200
scenarios:
  none taken: {taken: 0, statements: [not_harmful]}
  half taken: {taken: 0.5, statements: [not_harmful]}
  all taken: {taken: 1, statements: [not_harmful]}
