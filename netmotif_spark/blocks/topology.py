"""The shape of a block's ego networks, built from the flat rows of the motif stage."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from netmotif_spark.blocks.arrays import ratio, starts
from netmotif_spark.blocks.records import Record, Stacked
from netmotif_spark.kernels.topology import locate, survey

EGO, OUT_EDGE, LINK, FAR, REST = range(5)
OUTGOING = 1
INCOMING = 2
DIRECTION_BITS = 2
CENSUS_COLUMNS = ("n_2", "n_3o", "n_3c", "n_4o", "n_4c")


@dataclass(frozen=True)
class MotifRows(Record):
    """By `kind`, a row says that the ego has degree a (EGO), that a is a neighbour whom it keeps
    (OUT_EDGE) or whom sampling left out (REST), that a and b are linked neighbours (LINK), or that a is two
    hops away (FAR).

    For a neighbour, b is its degree, shifted left to make room for the direction bits.
    """

    kind: Stacked  # [row]
    ego: Stacked  # [row]
    a: Stacked  # [row]
    b: Stacked  # [row]
    weight: Stacked | None = None  # [row]: an out-edge's tie strength


@dataclass(frozen=True)
class Topology(Record):
    """A member is an ego or anyone in its network. An out-edge is an ego and one neighbour that it keeps."""

    key: np.ndarray  # [ego], ascending
    degree: np.ndarray  # [ego], sampled or not
    census: np.ndarray  # [ego, 5], of the neighbours kept
    member: np.ndarray  # [member]: keys, ascending
    member_degree: np.ndarray  # [member]: 0 for one who is only two hops away
    own: np.ndarray  # [ego]: its place among the members
    start: np.ndarray  # [ego + 1], into out-edges
    neighbor: np.ndarray  # [out_edge]: a member
    direction: np.ndarray  # [out_edge]: OUTGOING and INCOMING bits
    link_start: np.ndarray  # [out_edge + 1], into links
    link: np.ndarray  # [link]: the place, among the ego's out-edges, of a neighbour linked to this one
    component: np.ndarray  # [out_edge]: its group of mutually connected neighbours
    far_start: np.ndarray  # [ego + 1], into far
    far: np.ndarray  # [pair at distance two]: a member
    rest_start: np.ndarray  # [ego + 1], into rest
    rest: np.ndarray  # [neighbour that is not kept]: a member
    tie: np.ndarray | None = None  # [out_edge]: its strength

    @property
    def sampled(self) -> np.ndarray:
        """`[ego]`: whether its motifs are counted on some of its neighbours only."""
        return self.census[:, 0] < self.degree

    def full_census(self) -> np.ndarray:
        """The census, scaled up for sampled egos."""
        census = self.census.copy()
        sampled = self.sampled
        kept = census[sampled, 0].astype(float)
        whole = self.degree[sampled].astype(float)
        growth = np.cumprod([ratio(whole - k, np.maximum(kept - k, 0), 0.0) for k in range(3)], axis=0)
        census[sampled] = np.minimum(np.rint(census[sampled] * growth[[0, 1, 1, 2, 2]].T), 2.0**62)
        census[:, 0] = self.degree
        return census


def build_topology(rows: MotifRows) -> Topology:
    """A block's ego networks, from the rows that the motif queries sent to it."""
    egos, out_edges, links, far, rest = (
        np.flatnonzero(rows.kind == kind) for kind in (EGO, OUT_EDGE, LINK, FAR, REST)
    )
    egos = egos[np.argsort(rows.ego[egos])]
    key = rows.ego[egos]
    owner = pd.Index(key).get_indexer(rows.ego)
    members, index = np.unique(
        np.concatenate([key, rows.a[out_edges], rows.a[far], rows.a[rest]]), return_inverse=True
    )
    own, neighbor, distant, left_out = np.split(index, np.cumsum([len(key), len(out_edges), len(far)]))
    member_degree = np.zeros(len(members), np.int64)
    member_degree[own] = rows.a[egos]
    member_degree[neighbor], member_degree[left_out] = (
        rows.b[it] >> DIRECTION_BITS for it in (out_edges, rest)
    )

    order = np.argsort(owner[out_edges] * len(members) + neighbor)
    out_edges = out_edges[order]
    neighbor = neighbor[order]
    start = starts(np.bincount(owner[out_edges], minlength=len(key)))
    a, b = (locate(start, rows.a[out_edges], owner[links], end[links]) for end in (rows.a, rows.b))
    base = start[owner[links]]
    both_ways = np.sort(np.concatenate([((base + a) << 20) | b, ((base + b) << 20) | a]))
    link_start = starts(np.bincount(both_ways >> 20, minlength=len(out_edges)))
    link = (both_ways & (2**20 - 1)).astype(np.int32)
    census, component = survey(start, link_start, link)

    far_pairs = np.setdiff1d(owner[far] * len(members) + distant, owner[out_edges] * len(members) + neighbor)
    return Topology(
        key=key,
        degree=rows.a[egos],
        census=census,
        member=members,
        member_degree=member_degree,
        own=own.astype(np.int32),
        start=start,
        neighbor=neighbor.astype(np.int32),
        direction=(rows.b[out_edges] & (OUTGOING | INCOMING)).astype(np.uint8),
        link_start=link_start,
        link=link,
        component=component,
        far_start=starts(np.bincount(far_pairs // max(len(members), 1), minlength=len(key))),
        far=(far_pairs % max(len(members), 1)).astype(np.int32),
        rest_start=starts(np.bincount(owner[rest], minlength=len(key))),
        rest=(np.sort(owner[rest] * len(members) + left_out) % max(len(members), 1)).astype(np.int32),
        tie=None if rows.weight is None else rows.weight[out_edges],
    )
