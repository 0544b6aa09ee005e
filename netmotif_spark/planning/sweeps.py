"""Size-capped label propagation on Spark, with an exchange of labels between blocks for each sweep.

Nodes fall into blocks by their keys, which are hashes, so each block is a fair sample of the graph. A block
can therefore keep a label under its cap by filling only its own share of the room, and asks no one.
"""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from netmotif_spark.blocks.arrays import distinct, groups_of, row_of, starts
from netmotif_spark.blocks.records import Record, Stacked, drain
from netmotif_spark.blocks.visiting import bucket_of
from netmotif_spark.engine.partitions import as_array, deliver, post, tables_in
from netmotif_spark.engine.tasks import Batches
from netmotif_spark.engine.workspace import Workspace
from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.sweep import sweep

OUT_EDGES_PER_BLOCK = 4_000_000
MOVING_PERCENT = 70  # Of the nodes, in each sweep. If all moved, neighbours would swap labels for ever.


class WeightedGraph(NamedTuple):
    nodes: DataFrame  # key, weight
    edges: DataFrame  # a, b, tie: each once. Ties are whole numbers from 1, so that sums of them are exact.
    edge_count: int


@dataclass(frozen=True)
class NodeRows(Record):
    key: Stacked
    weight: Stacked
    label: Stacked


@dataclass(frozen=True)
class OutEdgeRows(Record):
    node: Stacked
    neighbor: Stacked
    tie: Stacked


@dataclass(frozen=True)
class Patch(Record):
    """A block of nodes. Its members are those, and then their other neighbours, by block and key."""

    block: np.ndarray  # []
    nodes: NodeRows  # In key order
    start: np.ndarray  # [node + 1], into out-edges
    neighbor: np.ndarray  # [out_edge]: a member
    tie: np.ndarray  # [out_edge]
    seen_start: np.ndarray  # [block + 1], into `seen`
    seen: np.ndarray  # The nodes that each other block has among its members


@dataclass(frozen=True)
class SeenLabels(Record):
    sender: np.ndarray  # []
    label: np.ndarray  # Of its nodes that the receiver sees
    filled: np.ndarray  # [part]: the weight of all its nodes, when refining


@dataclass(frozen=True)
class Sweeps:
    """With one cap, any label may grow up to it. With a cap for each part, labels are the parts' numbers."""

    caps: np.ndarray
    count: int
    seed: int

    @property
    def _is_refining(self) -> bool:
        return self.caps.ndim == 1

    def run(
        self, graph: WeightedGraph, labelled: DataFrame, task_edges: int, scratch: Workspace
    ) -> DataFrame:
        """(key, label), from `labelled`, which has key, weight and label."""
        # From the data alone, since the number of blocks bears on the result.
        blocks = max(ceil(2 * graph.edge_count / min(2 * task_edges, OUT_EDGES_PER_BLOCK)), 1)
        workspace = scratch.at(uuid.uuid4().hex)
        posts = [
            post(labelled, tables_in, partial(_send_nodes, blocks), workspace),
            post(graph.edges, tables_in, partial(_send_out_edges, blocks), workspace),
        ]
        patches = deliver(posts, partial(_patch, blocks), blocks, workspace)
        for step in range(self.count):
            sent = patches.post(partial(self._share, blocks))
            patches = deliver([sent], partial(self._sweep, blocks, step), blocks, workspace)
        read = patches.read

        def as_rows(batches: Batches) -> Batches:
            for patch in read(batches):
                yield pa.record_batch({"key": patch.nodes.key, "label": patch.nodes.label})

        labels = scratch.materialize(patches.frame.mapInArrow(as_rows, "key long, label long"))
        workspace.discard()
        return labels

    def _share(self, blocks: int, patch: Patch) -> Iterator[tuple[int, Record]]:
        nodes = patch.nodes
        filled = np.bincount(nodes.label, nodes.weight, len(self.caps)) if self._is_refining else np.zeros(0)
        yield int(patch.block), patch
        for block, seen in enumerate(np.split(patch.seen, patch.seen_start[1:-1])):
            yield block, SeenLabels(patch.block, nodes.label[seen], filled)

    def _sweep(self, blocks: int, step: int, messages: list[Record], block: int) -> Patch:
        patch = next((message for message in messages if isinstance(message, Patch)), None) or _patch(
            blocks, [], block
        )
        heard = sorted(
            (message for message in messages if isinstance(message, SeenLabels)),
            key=lambda it: int(it.sender),
        )
        nodes = patch.nodes
        label = np.concatenate([nodes.label, *(it.label for it in heard)])
        state = states(nodes.key + step, self.seed, Stream.SWEEP)
        if self._is_refining:
            names = np.arange(len(self.caps))
            free = self.caps - sum(it.filled for it in heard)
            room = free / blocks
        else:
            names, label = np.unique(label, return_inverse=True)
            room = self.caps / blocks - np.bincount(label[: len(nodes.key)], nodes.weight, len(names))
        movers = np.flatnonzero(state % np.uint64(100) < MOVING_PERCENT)
        sweep(patch.start, patch.neighbor, patch.tie, nodes.weight, movers, state, label, room)
        return replace(patch, nodes=replace(nodes, label=names[label[: len(nodes.key)]]))


def _send_nodes(blocks: int, batch: pa.Table) -> Iterator[tuple[int, NodeRows]]:
    nodes = NodeRows(*(as_array(batch[name]) for name in ("key", "weight", "label")))
    for block, rows in groups_of(bucket_of(nodes.key, blocks), blocks):
        yield block, nodes.take(rows)


def _send_out_edges(blocks: int, batch: pa.Table) -> Iterator[tuple[int, OutEdgeRows]]:
    a, b, tie = (as_array(batch[name]) for name in ("a", "b", "tie"))
    out_edges = OutEdgeRows(
        np.concatenate([a, b]), np.concatenate([b, a]), np.tile(tie.astype(np.float32), 2)
    )
    for block, rows in groups_of(bucket_of(out_edges.node, blocks), blocks):
        yield block, out_edges.take(rows)


def _patch(blocks: int, messages: list[Record], block: int) -> Patch:
    none = np.zeros(0, np.int64)
    nodes = drain(
        [NodeRows(none, none, none), *(message for message in messages if isinstance(message, NodeRows))]
    )
    nodes = nodes.take(np.argsort(nodes.key))
    no_out_edges = OutEdgeRows(none, none, none.astype(np.float32))
    out_edges = drain([no_out_edges, *(message for message in messages if isinstance(message, OutEdgeRows))])
    node = np.searchsorted(nodes.key, out_edges.node)

    keys, neighbor = np.unique(out_edges.neighbor, return_inverse=True)
    owner = bucket_of(keys, blocks)
    place = np.searchsorted(nodes.key, keys)
    others = np.flatnonzero(owner != block)
    place[others[np.argsort(owner[others], kind="stable")]] = len(nodes.key) + np.arange(len(others))

    order = np.argsort(node * len(keys) + neighbor)
    start = starts(np.bincount(node, minlength=len(nodes.key)))
    neighbor = neighbor[order]
    # Friendship is mutual, so a block sees just the nodes that have a neighbour in it.
    count = max(len(nodes.key), 1)
    seer, seen = np.divmod(distinct(owner[neighbor] * count + row_of(start)), count)
    return Patch(
        block=np.array(block),
        nodes=nodes,
        start=start,
        neighbor=place[neighbor].astype(np.int32),
        tie=out_edges.tie[order],
        seen_start=starts(np.bincount(seer[seer != block], minlength=blocks)),
        seen=seen[seer != block].astype(np.int32),
    )
