site_name: netmotif-spark
site_description: A/B tests on networks
strict: true
theme: {name: readthedocs, highlightjs: false}  # It would be fetched from another host.
use_directory_urls: false
exclude_docs: "*.py*"
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - how-to/first-analysis.md
      - how-to/plan.md
      - how-to/assumptions.md
      - how-to/interactions.md
      - how-to/audience.md
      - how-to/ramps.md
      - how-to/two-stage.md
      - how-to/holdout.md
      - how-to/nightly.md
      - how-to/engines.md
      - how-to/spark-submit.md
      - how-to/troubleshooting.md
  - Explanation:
      - explanation/results.md
      - explanation/worked-example.md
      - explanation/method.md
      - explanation/validation.md
      - explanation/replication.md
      - explanation/performance.md
      - explanation/architecture.md
  - Reference:
      - reference/spec.md
      - reference/commands.md
      - reference/python.md
      - reference/inputs.md
      - reference/checks.md
      - reference/estimators.md
      - reference/tables.md
      - reference/simulation.md
      - reference/glossary.md
