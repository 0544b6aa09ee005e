"""Turns the flat rows of the motif stage into a block of ego networks."""

import numpy as np

from netmotif_spark.kernels.topology import locate, survey
from netmotif_spark.stats.blocks import Block, distinct, ratio, row_of, starts

# What a row (kind, ego, a, b) says: the ego has degree a; a is a neighbour; a and b are linked
# neighbours; a is two hops away.
EGO, SPOKE, LINK, FAR = range(4)
OUTGOING, INCOMING = 1, 2
CENSUS_COLUMNS = ("n_2", "n_3o", "n_3c", "n_4o", "n_4c")


def build_topology(rows: Block) -> Block:
    """A spoke's `b` holds its direction bits, and `weight` (if given) its tie strength."""
    kind = rows["kind"]
    egos = np.flatnonzero(kind == EGO)
    egos = egos[np.argsort(rows["ego"][egos])]
    key, degree = rows["ego"][egos], rows["a"][egos]
    owner = np.searchsorted(key, rows["ego"])
    spokes, links, far = (np.flatnonzero(kind == wanted) for wanted in (SPOKE, LINK, FAR))
    members, index = np.unique(np.concatenate([key, rows["a"][spokes], rows["a"][far]]), return_inverse=True)
    own, neighbor, distant = np.split(index, [len(key), len(key) + len(spokes)])

    order = np.argsort(owner[spokes] * len(members) + neighbor)
    spokes, neighbor = spokes[order], neighbor[order]
    start = starts(np.bincount(owner[spokes], minlength=len(key)))
    a, b = (locate(start, rows["a"][spokes], owner[links], rows[end][links]) for end in "ab")
    base = start[owner[links]]
    both_ways = np.sort(np.concatenate([((base + a) << 20) | b, ((base + b) << 20) | a]))
    link_start = starts(np.bincount(both_ways >> 20, minlength=len(spokes)))
    link = (both_ways & (2**20 - 1)).astype(np.int32)
    census, component = survey(start, link_start, link)

    far_pairs = np.setdiff1d(owner[far] * len(members) + distant, owner[spokes] * len(members) + neighbor)
    block = {
        "key": key,
        "degree": degree,
        "census": census,
        "member": members,
        "own": own.astype(np.int32),
        "start": start,
        "neighbor": neighbor.astype(np.int32),
        "direction": rows["b"][spokes].astype(np.uint8),
        "link_start": link_start,
        "link": link,
        "component": component,
        "far_start": starts(np.bincount(far_pairs // max(len(members), 1), minlength=len(key))),
        "far": (far_pairs % max(len(members), 1)).astype(np.int32),
    }
    return block | ({"tie": rows["weight"][spokes]} if "weight" in rows else {})


def full_census(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The census, scaled up for egos whose neighbours were sampled, and which those are."""
    census, degree = block["census"].copy(), block["degree"]
    sampled = census[:, 0] < degree
    kept, whole = census[sampled, 0].astype(float), degree[sampled].astype(float)
    growth = np.cumprod([ratio(whole - k, np.maximum(kept - k, 0), 0.0) for k in range(3)], axis=0)
    census[sampled] = np.minimum(np.rint(census[sampled] * growth[[0, 1, 1, 2, 2]].T), 2.0**62)
    census[:, 0] = degree
    return census, sampled


def sources_of(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Per ego, the sorted randomization units that its exposure depends on."""
    egos = len(block["key"])
    rows = np.concatenate([np.arange(egos), row_of(block["start"]), row_of(block["far_start"])])
    members = np.concatenate([block["own"], block["neighbor"], block["far"]])
    keys, rank = np.unique(block["source"], return_inverse=True)
    owner, source = np.divmod(distinct(rows * len(keys) + rank[members]), max(len(keys), 1))
    return starts(np.bincount(owner, minlength=egos)), keys[source]
