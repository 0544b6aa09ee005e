"""Users whom a holdout keeps from an experiment. They are left out of it, and a launch would reach them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.job import Job
from netmotif_spark.engine.ledger import USERS
from netmotif_spark.inputs.arms import MAX_LABELS, arm_of, by_arm
from netmotif_spark.inputs.files.accents import composed
from netmotif_spark.inputs.files.names import id_column
from netmotif_spark.inputs.files.opening import blaming, open_table
from netmotif_spark.inputs.files.table import NA_SPELLINGS, Table, report_faults
from netmotif_spark.spec.data import Units
from netmotif_spark.spec.design import Split
from netmotif_spark.spec.experiment import Spec


@dataclass(frozen=True)
class HeldOut:
    ids: DataFrame
    share: float  # Of all the users whom the holdouts list

    @classmethod
    def read(cls, job: Job, holdouts: Sequence[Units]) -> "HeldOut":
        """A user is held out if any row of any holdout has them in its control."""
        try:
            with blaming(*holdouts):
                rows = reduce(DataFrame.union, (_rows_of(job, units) for units in holdouts))
        except InputError as error:
            raise InputError(f"The users whom a holdout keeps from it cannot be read. {error}") from None
        users, found = job.scratch.materialize_counting(
            rows.groupBy("id").agg(F.max("is_held").alias("is_held")),
            listed=F.count("*"),
            held=F.count_if("is_held"),
        )
        return cls(users.where("is_held").select("id"), found["held"] / found["listed"])

    def left_out_of(self, job: Job, listed: Table, units: Units) -> Table:
        """The units table without them. They are counted by the arm that it gave them."""
        id_name = id_column(units.id, listed.columns)
        written = listed.identifier(id_name)
        label = listed.text(units.treatment, keep=NA_SPELLINGS)
        rows = listed.frame.select(written.alias("as_written"), written.alias("id"), label.alias("label"))
        theirs = composed(rows, ["id"], like=self.ids).join(self.ids, "id", "semi")
        held = job.scratch.materialize(theirs.groupBy("as_written").agg(F.min("label").alias("label")))
        counts = by_arm(map(tuple, held.groupBy("label").count().limit(MAX_LABELS).collect()), units)
        job.ledger.record(
            "units_held_out", sum(counts.values()), "user(s) are in a holdout, and were left out"
        )
        job.ledger.by_arm("units_held_out", USERS, "Users whom a holdout keeps from every launch", counts)
        kept = listed.frame.join(held, written == F.col("as_written"), "anti")
        return replace(listed, frame=kept)

    def among_the_outside(self, spec: Spec) -> Spec:
        """A share `enrolled` stands in for counting the friends outside, so it must leave room for these."""

        def enrolled_in(split: Split) -> dict[str, float | None]:
            return {"enrolled": split.enrolled and split.enrolled * (1 - self.share)}

        design = spec.design
        phases = design.phases and tuple(it.model_copy(update=enrolled_in(it)) for it in design.phases)
        design = design.model_copy(update={**enrolled_in(design), "phases": phases})
        return spec.model_copy(update={"design": design})


def _rows_of(job: Job, units: Units) -> DataFrame:
    """(id, is_held) for each of one holdout's rows."""
    table = open_table(job.root.spark, units, [*filter(None, [units.id]), units.treatment])
    id_name = id_column(units.id, table.columns)
    label = table.text(units.treatment, keep=NA_SPELLINGS)
    rows = job.scratch.materialize(
        table.frame.select(
            table.identifier(id_name).alias("id"), label.alias("label"), *table.faults(id_name)
        )
    )
    report_faults(rows, table.label)
    is_held = F.coalesce(arm_of(rows, F.col("label"), units) == 0, F.lit(False))
    rows = rows.select("id", is_held.alias("is_held")).dropna()
    if rows.where("is_held").isEmpty():
        raise InputError(
            f"{table.label}: no row has {units.arms[0]!r} in {units.treatment!r}. Name the label of the "
            "users who are held out as `control`."
        )
    return composed(rows, ["id"])
