"""Users whom the units table lists and the analysis leaves out, and those who were in two arms."""

from collections.abc import Iterator

import numpy as np
from pyspark.sql import functions as F

from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.inference.losses import ArmTallies
from netmotif_spark.inputs.design import Assigned
from netmotif_spark.inputs.units import Population
from netmotif_spark.inputs.values import number_named
from netmotif_spark.metrics.coverage import Coverage
from netmotif_spark.results.evidence import Dilution, RowLoss
from netmotif_spark.results.wording import p_text
from netmotif_spark.spec.experiment import Spec

MEND = "The arms then hold different kinds of user. Mend those rows."
ADVICE = {
    "rows_without_id": MEND,
    "units_with_conflicting_rows": MEND,
    "units_with_infinite_covariates": MEND,
    "units_never_exposed": (
        "The treatment seems to change who is exposed, so the arms hold different kinds of user. Log the "
        "exposure at "
        "the same point in every arm, or remove `units.exposed_at` to compare all who were assigned."
    ),
}


def user_losses(population: Population, assigned: Assigned, ledger: Ledger) -> Iterator[RowLoss]:
    """Compares the arms in the users whom the account says were left out.

    Those in two arms have a check of their own.
    """
    design = assigned.randomization
    arms = population.layout.arms
    # Otherwise the design itself may give the arms different users.
    are_alike = design.equal_propensities and not design.clustered and not design.ramp
    for line in ledger.account:
        if (
            line.name not in ADVICE
            or line.by_arm is None
            or (line.name == "units_never_exposed" and not are_alike)
        ):
            continue
        lost = np.array([line.by_arm[arm] for arm in arms], float)
        tallies = ArmTallies.per_user(lost + population.by_arm, lost, lost)
        for arm in range(1, len(arms)):
            share = tallies.lost_per_user(arm)
            least, most = sorted(share[:2])
            p_value = min(share.p_value * (len(arms) - 1), 1.0)
            yield RowLoss(
                variant=arms[arm],
                check="rows_left_out",
                p_value=p_value,
                size=(most - least) / (1 - least),
                is_stark=most >= 2 * least,
                detail=(
                    f"{line.what} are left out: {share.variant:.1%} in {arms[arm]!r}, and "
                    f"{share.control:.1%} in {arms[0]!r} ({p_text(p_value)})."
                ),
                advice=ADVICE[line.name],
            )


def dilutions(spec: Spec, population: Population) -> Iterator[Dilution]:
    """Bounds how far users in two arms could dilute each guardrail.

    At worst, a user who was in two arms had the other one throughout.

    Those of either arm then hide their share of the effect. They tend to be heavy users, so their share of
    the metric counts, if it is larger than their share of the users.
    """
    guardrails = [metric for metric in spec.metrics if metric.role == "guardrail"]
    if not guardrails:
        return
    layout = population.layout
    names = [Coverage(guardrail, spec, population.ramp).columns[0].name for guardrail in guardrails]
    amounts = [F.lit(1.0), *(F.nanvl(F.abs(number_named(layout, name)), F.lit(0.0)) for name in names)]
    shares = (
        F.sum(F.when(F.col("two_arms"), amount)) / F.nullif(F.sum(amount), F.lit(0.0)) for amount in amounts
    )
    by_arm = np.zeros((len(layout.arms), len(amounts)))
    for arm, *own in population.frame.groupBy("arm").agg(*shares).collect():
        by_arm[arm] = np.nan_to_num(np.array(own, float))
    for variant, own in zip(layout.arms[1:], by_arm[1:], strict=True):
        of_users, *of_metrics = by_arm[0] + own
        for metric, of_metric in zip(guardrails, of_metrics, strict=True):
            yield Dilution(metric=metric.name, variant=variant, share=float(max(of_users, of_metric)))
