"""The units table: one checked row per unit, with its arm and its values."""

from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.blocks.layout import Layout
from netmotif_spark.designs.ramp.phases import Ramp
from netmotif_spark.engine.ledger import Ledger
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.inputs.columns import SectionName, UnitsAsked
from netmotif_spark.inputs.enrolment import Unreached
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.table import Table
from netmotif_spark.inputs.id_forms import IdForm, some_ids
from netmotif_spark.inputs.phases import arms_by_phase
from netmotif_spark.inputs.several_experiments import refuse_several_experiments
from netmotif_spark.inputs.unit_cells import UnitCells
from netmotif_spark.inputs.unit_rows import one_row_each
from netmotif_spark.inputs.user_column import columns_used
from netmotif_spark.spec.experiment import Spec


@dataclass(frozen=True)
class Population:
    """`frame` has id, key, arm, cluster, stratum, chance, levels, values, exposed and two_arms.

    If users move between arms it has phase_arms too, and `arm` is that of the ramp's named phase.
    """

    frame: DataFrame
    layout: Layout
    ignores_case: bool  # Whether the ids' collation does
    plain_ids: bool  # Whether they are all ASCII
    id_name: str
    asked: UnitsAsked
    table: Table  # The rows that it was made of
    by_arm: list[int]  # Its users, by the first arm that they had
    ramp: Ramp | None = None
    unreached: Unreached | None = None
    salt: int = 0  # Of the keys

    @property
    def has_common_keys(self) -> bool:
        """Whether a user of another such population has the same key exactly if they have the same id."""
        return not (self.salt or self.ignores_case)

    @cached_property
    def id_form(self) -> IdForm:
        return IdForm(some_ids(self.frame))


def read_units(
    table: Table,
    spec: Spec,
    scratch: Workspace,
    ledger: Ledger,
    ramp: Ramp | None = None,
    section: SectionName = "units",
) -> Population:
    """Reads and checks the table of one of the spec's sections.

    `ramp` comes back with its named phase chosen.
    """
    asked = UnitsAsked.of(spec, section)
    id_name = id_column(asked.source.id, table.columns)
    table.require([id_name])
    used = {asked.subject(): id_name, "arm is": asked.treatment, "exposure is": asked.source.time_column}
    ledger.notes.append(columns_used(table, used))
    if asked.assignment:
        refuse_several_experiments(table, spec)
    cells = UnitCells(table, id_name, asked, scratch, ledger)
    coded = cells.coded()
    moves = arms_by_phase(coded, ramp, spec, scratch, ledger) if ramp and ramp.moves else None
    frame, by_arm, salt = one_row_each(coded, moves, table, id_name, asked, scratch, ledger)
    if ramp:
        frame, ramp = _in_named_phase(frame, ramp)
    cells.refuse_too_many_covariates()
    cells.note_empty_cells()
    labels = {name: levels.labels for name, levels in cells.levels.items()}
    layout = Layout(
        sum(by_arm), asked.arms, tuple(cells.parsed), labels, spec.tie_features, spec.edges.strong_tie
    )
    return Population(
        frame,
        layout,
        table.ignores_case(id_name),
        cells.are_ids_plain,
        id_name,
        asked,
        table,
        by_arm,
        ramp,
        salt=salt,
    )


def _in_named_phase(frame: DataFrame, ramp: Ramp) -> tuple[DataFrame, Ramp]:
    """Where users move, the named phase is one in which all have an arm, and `arm` becomes that one."""
    if not ramp.moves:
        return frame, ramp.naming(0)
    phases_waited = F.size(F.filter("phase_arms", lambda arm: arm < 0))
    ramp = ramp.naming(frame.agg(F.max(phases_waited)).collect()[0][0])
    return frame.withColumn("arm", F.col("phase_arms")[ramp.named].cast("int")), ramp
