from dataclasses import fields

import numpy as np
import pytest
from pyspark.errors import PythonException

from netmotif_spark.blocks.exposed import Exposed, Membership, Ties
from netmotif_spark.common.errors import describe
from netmotif_spark.engine.partitions import SparkBlocks
from netmotif_spark.engine.shelf import Shelf, as_batch, fetch

pytestmark = pytest.mark.each_engine


def numbered_blocks(job, make):
    def batches(rows):
        return (as_batch(Shelf().put(make(number))) for batch in rows for number in batch["id"].to_pylist())

    return SparkBlocks(
        job.root.spark.range(4, numPartitions=2).mapInArrow(batches, "data binary"), job.root, 4
    )


def test_large_blocks_go_to_files_and_a_lost_one_is_built_again(job, tmp_path):
    blocks = numbered_blocks(
        job, lambda number: Ties(np.full(50_000, float(number)), np.ones(1), np.array(1))
    )

    def total():
        return blocks.checkpoint("kept", lambda block: block).reduce(lambda block: block).together

    assert (total() == 6).all()
    files = list((tmp_path / "work").glob("*/_shelf/*"))
    assert len(files) == 4
    files[0].unlink()
    assert (total() == 6).all() and job.root.reused == []


def test_only_a_pass_that_asks_for_the_replicates_is_given_them(job):
    def block(number):
        replicates = np.full((3, 2), number + 1, np.uint64)
        unused = dict.fromkeys(field.name for field in fields(Exposed))
        return Exposed(**unused | {"membership": Membership(np.ones(1), np.ones(1), replicates)})

    def words(it):
        return Ties(it.membership.bits.sum(), np.array(it.membership.bits.size), it.membership.hits.sum())

    kept = numbered_blocks(job, block).checkpoint("kept", lambda it: it)
    assert list(vars(kept.reduce(words)).values()) == [0, 0, 4]
    assert list(vars(kept.with_bulk().reduce(words)).values()) == [60, 24, 4]


def test_a_block_that_outgrows_its_estimate_fails_with_the_fix(job):
    blocks = numbered_blocks(
        job, lambda _: Ties(np.zeros(2**28), np.ones(1), np.array(1))
    )  # Pages never touched
    with pytest.raises(PythonException) as failure:
        blocks.reduce(lambda block: block)
    assert describe(failure.value).startswith(
        "One value passed Spark's limit of 2 GB: a block takes 2.1 GB. Raise"
    )


def test_a_checked_file_that_rots_is_never_read(tmp_path):
    value = Shelf(str(tmp_path), checked=True).put(Ties(np.ones(50_000), np.ones(1), np.array(1)))
    assert fetch(value).together.sum() == 50_000
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-99] + bytes(99))
    with pytest.raises(OSError, match="has changed since it was written"):
        fetch(value)


def test_a_block_read_lazily_can_be_changed_and_its_file_stays_as_it_was(tmp_path):
    odd, large = np.arange(3, dtype=np.uint8), np.arange(300_000.0)
    value = Shelf(str(tmp_path), checked=True).put(Ties(odd, large, np.array(1)))
    block = fetch(value, lazily=True)
    assert block.together.flags.owndata and not block.treated_ends.flags.owndata
    np.testing.assert_array_equal(block.treated_ends, large, strict=True)
    block.treated_ends[:] = 0
    again = fetch(value).treated_ends
    assert again.flags.owndata and np.array_equal(again, large)
