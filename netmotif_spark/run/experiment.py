"""What a kind of experiment must give the pipeline. network.py and bipartite.py each have one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from pyspark.sql import DataFrame

from netmotif_spark.engine.partitions import SparkBlocks
from netmotif_spark.engine.sharing import Sharing
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.estimators.core.interface import Stage
from netmotif_spark.exposure.outcomes import Outcome
from netmotif_spark.inputs.units import Population
from netmotif_spark.results.findings import Findings
from netmotif_spark.results.records import Finding
from netmotif_spark.run.overlaps import NightArms


class Measured(NamedTuple):
    """Those whose metrics are analysed."""

    users: DataFrame  # id, values and any arm, with the arms of each phase if users move
    outcomes: Callable[[], dict[str, Outcome]]  # Learns how each metric is read, by the name of its column


@dataclass(frozen=True)
class InBlocks:
    """An experiment whose data are in blocks, so that all that is left is array code."""

    blocks: SparkBlocks[Any]
    estimate: Callable[[Stage], Findings]
    checks: list[Finding]  # All that its inputs showed
    replicates: int
    measured: Measured
    census: DataFrame | None = None  # Each user's motif counts, if any were taken
    checkpoints: Workspace | None = None  # Kept if the run dies, so that the next one resumes.


class Experiment(Protocol):
    """One whose inputs have been read and checked."""

    def in_blocks(self, arms: NightArms) -> InBlocks:
        """Brings each measured user together with all that their outcome can depend on."""


class Enrolment(Protocol):
    """One whose users are known, and which has asked for what it will share with its night."""

    @property
    def population(self) -> Population:
        """Those whose metrics are analysed."""

    def read(self, group: Sharing) -> Experiment:
        """Reads and checks the rest of its inputs.

        `group` is for what it shares with those analysed beside it.
        """
