"""The causal motif representation: which features there are, and what each counts."""

from dataclasses import dataclass

import numpy as np

from netmotif_spark.blocks.arrays import ratio, row_of
from netmotif_spark.blocks.egos import Egos
from netmotif_spark.blocks.layout import Layout
from netmotif_spark.blocks.topology import INCOMING, OUTGOING
from netmotif_spark.common.errors import InputError, suggest
from netmotif_spark.kernels import counts
from netmotif_spark.spec.method import MAX_FEATURES, MOTIF_SETS, MOTIF_SIZES, QUALIFIED_DYAD, Method

NOUNS = {"3o": "unlinked pairs", "3c": "linked pairs", "4o": "unlinked trios", "4c": "linked trios"}
TIE_NOUNS = {
    "strong": "strong ties",
    "weighted": "tie weight",
    "in": "in-neighbours",
    "out": "out-neighbours",
    "hop2": "units two hops away",
}


@dataclass(frozen=True)
class Feature:
    name: str
    kind: int
    treated: int
    size: int
    phrase: str
    tie: str | None = None
    level: tuple[int, int] | None = None  # (attribute, level)

    def under_full(self, side: int) -> float:
        """Its value when everyone is on this side."""
        return float(self.treated == side * self.size)


def resolve_features(method: Method, layout: Layout) -> tuple[Feature, ...]:
    """The spec's `motifs`, with each named set spelled out."""
    levels = {
        f"{name}={label}": (attribute, level)
        for attribute, name in enumerate(method.neighbor_attributes)
        for level, label in enumerate(layout.categories[name])
    }
    names: list[str] = []
    for entry in method.motifs:
        names += MOTIF_SETS.get(entry, (entry,))
        if entry == "square-full":
            names += [f"2-1({level})" for level in levels]
        if entry in MOTIF_SETS:
            names += [f"2-1({tie})" for tie in layout.tie_features]
    if method.hops == 2:
        names.append("2-1(hop2)")
    names = list(dict.fromkeys(names))
    if len(names) > MAX_FEATURES:
        raise InputError(
            f"The motifs and attribute levels make {len(names)} features; the limit is {MAX_FEATURES}. "
            "List fewer `motifs` or `neighbor_attributes`."
        )
    for point in method.near:
        for name in point.features:
            if name not in names:
                raise InputError(
                    f"`near` names {name!r}, which is not among the motifs. {suggest(name, names)}"
                )
    return tuple(_feature(name, levels) for name in names)


def _feature(name: str, levels: dict[str, tuple[int, int]]) -> Feature:
    if name == "diversity":
        return Feature(name, counts.DIVERSITY, 1, 1, "friend groups holding a treated neighbour")
    if dyad := QUALIFIED_DYAD.fullmatch(name):
        treated = int(dyad[1])
        among = dyad[2]
        state = "treated" if treated else "in control"
        if among in TIE_NOUNS:
            kind = counts.FAR if among == "hop2" else counts.WEIGHTED_DYAD
            return Feature(name, kind, treated, 1, f"{TIE_NOUNS[among]} {state}", tie=among)
        if among not in levels:
            fix = suggest(among, levels) if levels else "List its column under `neighbor_attributes`."
            raise InputError(f"The motif {name!r} names no level of a neighbour attribute. {fix}")
        phrase = f"neighbours with {among} {state}"
        return Feature(name, counts.WEIGHTED_DYAD, treated, 1, phrase, level=levels[among])
    motif, label = name.split("-")
    size = MOTIF_SIZES[motif]
    treated = int(label)
    state = {0: "in control", size: "treated"}.get(treated, f"with {treated} treated")
    if motif == "2":
        return Feature(name, counts.DYAD, treated, 1, f"neighbours {state}")
    fully = "fully " if treated in (0, size) else ""
    phrase = f"{NOUNS[motif]} of neighbours {fully}{state}"
    return Feature(name, list(MOTIF_SIZES).index(motif), treated, size, phrase)


def out_edge_weights(feature: Feature, block: Egos, layout: Layout) -> np.ndarray:
    """`[out_edge]`: how much each neighbour counts in a weighted dyad."""
    topology = block.topology
    if feature.level:
        attribute, level = feature.level
        return block.members.levels[topology.neighbor, attribute] == level
    if feature.tie in ("in", "out"):
        return (topology.direction & (INCOMING if feature.tie == "in" else OUTGOING)) > 0
    assert topology.tie is not None
    if feature.tie == "strong":
        return topology.tie > layout.strong_tie
    # Scaled to average 1, so that the noise term does not depend on the weights' unit.
    ego = row_of(topology.start)
    return ratio(topology.tie * topology.census[ego, 0], np.bincount(ego, topology.tie)[ego], 0.0)


def gaps(share: np.ndarray, present: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The exact distance of each feature from full exposure; 0 where the ego has no such motif."""
    return np.abs(share.astype(float) - centre) * present
