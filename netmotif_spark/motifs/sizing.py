"""How many blocks the egos need, and whether the largest of them fits Spark's limits."""

from collections.abc import Mapping
from math import ceil

from pyspark.sql import SparkSession

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.partitions import SUMMARIES_AT_THE_DRIVER
from netmotif_spark.engine.settings import RESULT_SETTING, result_bytes
from netmotif_spark.engine.shelf import MOST_VALUE_BYTES
from netmotif_spark.motifs.footprint import Footprint

# A block takes about a second in the replicate pass if it holds this many of any one of these.
BLOCK_EGOS = 64_000
BLOCK_OUT_EDGES = 800_000
BLOCK_WEDGES = 20_000_000
BLOCK_PATHS = 1_000_000
# Up to ten plain metrics fit a usual block, so that experiments which differ in those share a motif stage.
BLOCK_BYTES = 330_000_000
BLOCKS_IN_A_TASK = 10  # The copies of one that a task makes, and Python's own memory
BLOCK_REPLICATES = 1024
LEAST_OUT_EDGE_BYTES = 20  # Even when the block holds that friend already


def weight_of(footprint: Footprint, task_bytes: float = float("inf")) -> int:
    """How many times smaller than usual a block must be."""
    fullest = max(footprint.ego * BLOCK_EGOS, footprint.friend * BLOCK_OUT_EDGES)
    return ceil(
        max(
            footprint.replicates / BLOCK_REPLICATES, fullest / min(BLOCK_BYTES, task_bytes / BLOCKS_IN_A_TASK)
        )
    )


def block_count(counts: Mapping[str, int], units: int, hops: int, weight: int, cores: int) -> int:
    """Egos go to blocks by hash. Sampling bounds each one's work, so the blocks come out even."""
    work = units / BLOCK_EGOS + 2 * counts["edges"] / BLOCK_OUT_EDGES + counts["wedges"] / BLOCK_WEDGES
    blocks = min(ceil(weight * (work + (hops - 1) * 2 * counts["wedges"] / BLOCK_PATHS)), units)
    step = min(cores, ceil(units / 1000))
    return step * ceil(blocks / step)


def members_in_all(counts: Mapping[str, int], units: int, hops: int, blocks: int) -> float:
    """Bounds the number of members, summed over the blocks."""
    return min(units + 2 * counts["edges"] + (hops - 1) * 2 * counts["wedges"], units * blocks)


def refuse_oversized_blocks(
    footprint: Footprint, counts: Mapping[str, int], units: int, hops: int, blocks: int
) -> None:
    """Before the work, where a block could not pass through Spark."""
    hub = counts["largest_degree"] * footprint.friend
    if hub > MOST_VALUE_BYTES / 2:
        raise InputError(
            f"One user has {counts['largest_degree']:,} friends, whose assignments take "
            f"{hub / 1e9:.1f} GB, and Spark holds at most 2 GB in a block. Leave such accounts out with "
            "`edges.where`, or supply fewer replicates under `design.assignments` if you use that."
        )
    members = members_in_all(counts, units, hops, blocks)
    whole = units * footprint.ego + max(
        members * footprint.friend, 2 * counts["edges"] * LEAST_OUT_EDGE_BYTES
    )
    if whole / blocks + hub > MOST_VALUE_BYTES:
        raise InputError(
            f"In {blocks:,} partition(s), a block would take {(whole / blocks + hub) / 1e9:.1f} GB, "
            "and Spark holds at most 2 GB in one. Remove `partitions` if you set it, or raise it to about "
            f"{ceil(whole / BLOCK_BYTES):,}; or use fewer metrics or `replicates`."
        )


def summaries_at_the_driver(spark: SparkSession, footprint: Footprint) -> int:
    """How many fit in one job's result, with room to spare. Refuses a spec whose one summary would not."""
    most = min(result_bytes(spark), MOST_VALUE_BYTES)
    if footprint.summary > most:
        setting = f", or raise {RESULT_SETTING}" * (footprint.summary <= MOST_VALUE_BYTES)
        raise InputError(
            "The sums for so many metrics, segments and covariates take "
            f"{footprint.summary / 1e9:.1f} GB, and the driver accepts {most / 1e9:.1f} GB. "
            f"List fewer of them, or set `adjusted: off`{setting}."
        )
    return int(min(max(most / 4 / footprint.summary, 1), SUMMARIES_AT_THE_DRIVER))
