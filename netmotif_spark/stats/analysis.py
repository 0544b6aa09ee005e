"""From ego blocks to result rows. The pipeline and the simulation study both run exactly this."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial

from netmotif_spark.spec.method import Method
from netmotif_spark.stats import checks
from netmotif_spark.stats.blocks import Blocks
from netmotif_spark.stats.contrast import Contrast
from netmotif_spark.stats.distance import learn_balls
from netmotif_spark.stats.estimation import Setting, add_variances, fit_means
from netmotif_spark.stats.features import resolve_features
from netmotif_spark.stats.intervals import Row, adjust_p_values
from netmotif_spark.stats.layout import Layout, Randomization
from netmotif_spark.stats.outcomes import prepare_outcomes
from netmotif_spark.stats.replicates import build_mapping, replicate
from netmotif_spark.stats.rows import TargetRows
from netmotif_spark.stats.targets import list_targets
from netmotif_spark.stats.tree import grow_tree
from netmotif_spark.stats.weighted import list_families

Stage = Callable[[str], AbstractContextManager[object]]


@dataclass
class Findings:
    """Rows, by the name of their table."""

    estimates: list[Row] = field(default_factory=list)
    interference_tests: list[Row] = field(default_factory=list)
    checks: list[Row] = field(default_factory=list)
    exposure_tree: list[Row] = field(default_factory=list)
    motif_weights: list[Row] = field(default_factory=list)


def analyze_blocks(
    blocks: Blocks, method: Method, layout: Layout, design: Randomization, stage: Stage = nullcontext
) -> Findings:
    findings, features = Findings(), resolve_features(method, layout)
    for arm in range(1, len(layout.arms)):
        _add_contrast(
            findings, blocks.within(f"arm-{arm}"), Contrast(method, layout, design, features, arm), stage
        )
    adjust_p_values(findings.estimates)
    return findings


def _add_contrast(findings: Findings, blocks: Blocks, contrast: Contrast, stage: Stage) -> None:
    method = contrast.method
    with stage("exposure"):
        sample, outcomes = prepare_outcomes(blocks, contrast)
        balls = learn_balls(blocks, contrast, sample, outcomes)
    trees = []
    for metric, outcome in enumerate(outcomes):
        if method.tree and outcome.name in method.tree_metrics and outcome.status == "ok":
            with stage("tree"):
                trees.append(grow_tree(blocks, contrast, method.tree, outcome, metric))
    mapping, targets = build_mapping(contrast, balls, trees, sample), list_targets(contrast, outcomes)
    with stage("replicates"):
        exposed = blocks.stage(f"replicates-{mapping.digest}", partial(replicate, contrast, mapping))
    with stage("estimates"):
        setting = Setting(
            contrast, mapping, targets, list_families(mapping, targets, len(method.k_fractions))
        )
        sums = exposed.reduce(setting.sums, "sums")
        means = fit_means(setting, sums)
    with stage("variance"):
        estimation = add_variances(exposed, means, sums)

    overall = [checks.assignment_clustering(sums), *checks.covariate_balance(estimation)]
    findings.checks += [row | {"variant": contrast.variant} for row in overall]
    for index, target in enumerate(targets):
        rows = TargetRows(estimation, index)
        findings.estimates += rows.estimates()
        if target.segment is None:
            findings.interference_tests += rows.tests()
            findings.exposure_tree += rows.tree_nodes()
            findings.motif_weights += rows.weights()
            findings.checks += [row | rows.labels for row in checks.metric_checks(estimation, index)]
