"""The replicate pass: each ego's replicates in every condition."""

import numpy as np

from netmotif_spark.blocks.arrays import distinct, ratio, row_of, starts
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.exposed import Exposed, Membership, RandUnits, Shares, Ties
from netmotif_spark.exposure.contrast import Contrast
from netmotif_spark.exposure.mapping import ExposureMapping
from netmotif_spark.kernels.counts import scratch_for
from netmotif_spark.kernels.passes import Exposure, expose, replicates_for


def find_exposures(contrast: Contrast, mapping: ExposureMapping, block: Egos) -> Exposed:
    """Draws the assignment again many times, and notes each ego's exposure conditions in each replicate."""
    own = contrast.unit_block(block)
    topology = block.topology
    out = run_kernel(contrast, mapping, block, own.units.fold)
    treated_neighbors = ratio(out.treated_neighbors, topology.census[:, 0])
    return Exposed(
        **vars(own),
        membership=Membership(out.hits, out.inside, out.bits),
        shares=Shares(out.share, out.present, out.mean_share, out.hinge, treated_neighbors),
        rand_units=_rand_units(block),
        ties=Ties(out.ties[0], out.ties[1], np.array(len(topology.neighbor))),
        hidden_share=ratio(np.diff(topology.rest_start), topology.degree, 0.0),
    )


def run_kernel(contrast: Contrast, mapping: ExposureMapping, block: Egos, fold: np.ndarray) -> Exposure:
    """Finds each ego's conditions in every replicate."""
    network = contrast.network(block)
    egos = len(fold)
    features = len(contrast.features)
    width = network.replicates.shape[2]
    keep_all = contrast.method.variance == "conservative"
    out = Exposure(
        hits=np.zeros((egos, mapping.count), np.uint16 if contrast.replicate_count < 2**16 else np.uint32),
        inside=np.zeros((egos, mapping.count), bool),
        bits=np.empty((egos * mapping.count, width // 8), np.uint64),  # Only the pages written take memory.
        share=np.zeros((egos, features), np.float32),
        present=np.zeros((egos, features), bool),
        mean_share=np.zeros((egos, 3, features), np.float32),
        hinge=np.zeros((egos, *mapping.conditions.knots.shape, 3), np.float32),
        treated_neighbors=np.zeros(egos, np.int32),
        ties=np.zeros((2, width * 8), np.int64),
    )
    real = (np.arange(width * 8) < contrast.replicate_count).reshape(width, 8).T.ravel()
    scratch = scratch_for(network)
    expose(
        network,
        scratch,
        replicates_for(scratch, mapping.count, real),
        mapping.conditions,
        fold,
        keep_all,
        out,
    )
    return out._replace(bits=out.bits if keep_all else out.bits[: out.inside.sum()], ties=out.ties[:, real])


def _rand_units(block: Egos) -> RandUnits:
    topology = block.topology
    egos = len(topology.own)
    rows = np.concatenate([np.arange(egos), row_of(topology.start), row_of(topology.far_start)])
    members = np.concatenate([topology.own, topology.neighbor, topology.far])
    keys, rank = np.unique(block.members.rand_unit, return_inverse=True)
    owner, listed = np.divmod(distinct(rows * len(keys) + rank[members]), max(len(keys), 1))
    return RandUnits(start=starts(np.bincount(owner, minlength=egos)), keys=keys[listed])
