"""Variances from per-unit contributions: over dependent pairs, in linear time, or by bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from netmotif_spark.kernels.bits import Stream, states
from netmotif_spark.kernels.pairs import PairSums, Terms, poisson_weights, sum_pairs, sum_sources
from netmotif_spark.spec.method import Method
from netmotif_spark.stats.blocks import (
    Block,
    Blocks,
    by_side,
    distinct,
    merge,
    ratio,
    row_of,
    starts,
    values_of,
)

HAJEK, HT = 0, 1
RESAMPLES = 500
SKETCH_BINS = 1 << 16
BUDGET_FLOOR, BUDGET_PER_UNIT, BUDGET_PER_SOURCE = 3e8, 500, 5e7


@dataclass(frozen=True)
class Contributions:
    """A block's terms. An entry puts a unit in a cell; entries are ordered by unit, then cell."""

    unit: np.ndarray  # [entry]
    cell: np.ndarray
    probability: np.ndarray
    value: np.ndarray  # [entry, (Hajek, Horvitz-Thompson, share of the Hajek denominator)]
    bit_row: np.ndarray
    influence: np.ndarray  # [unit, column]: dependent units' terms simply multiply
    totals: Block  # Other sums, which ride along to spare a pass.


@dataclass(frozen=True)
class Cells:
    """Cells of one family are disjoint conditions. Only `paired` cells take part in pair sums."""

    family: np.ndarray
    slot: np.ndarray
    paired: np.ndarray


@dataclass(frozen=True)
class Spread:
    """The covariance of a few disjoint means."""

    squares: np.ndarray  # [slot]
    shrinkage: np.ndarray  # [slot]: the p in 1 - p, which only a lone mean may subtract
    between: np.ndarray  # [slot, slot], over ordered pairs
    never: np.ndarray  # [slot, slot]
    floored: bool = True

    def variance(self, coefficients: np.ndarray) -> float:
        used = np.flatnonzero(coefficients)
        c, both = np.asarray(coefficients, float)[used], np.ix_(used, used)
        diagonal = c**2 @ (self.squares - (self.shrinkage if len(used) == 1 else 0))[used]
        pairs = c @ self.between[both] @ c
        bound = np.abs(c) @ self.never[both] @ np.abs(c)
        return float(diagonal + (max(pairs, 0.0) if self.floored else pairs) + bound)


@dataclass(frozen=True)
class Variances:
    method: str
    sums: Block

    def of_cells(self, cells: range, estimator: int) -> Spread:
        at, size, sums = list(cells), len(cells), self.sums
        if self.method == "bootstrap":
            draws = sums["cell_draws"][at]
            return _from_draws(draws[:, HT] if estimator == HT else ratio(draws[:, HAJEK], 1 + draws[:, 2]))
        between, never = (sums[name][at, :size, estimator] for name in ("cells", "never"))
        conservative = self.method == "conservative"
        return Spread(
            squares=sums["squares"][at, estimator],
            shrinkage=sums["shrinkage"][at, estimator] * (self.method != "linear"),
            between=between + between.T,
            never=never * conservative,
            floored=not conservative,
        )

    def of_influence(self, column: int) -> Spread:
        if self.method == "bootstrap":
            return _from_draws(self.sums["influence_draws"][:, column])
        between = self.sums["influence"][:, :, column]
        return Spread(
            self.sums["influence_squares"][:, column], np.zeros(2), between + between.T, np.zeros((2, 2))
        )


def _from_draws(draws: np.ndarray) -> Spread:
    """A resample that holds no unit of a condition says nothing about its mean."""
    centred = np.nan_to_num(draws - np.nan_to_num(draws).mean(axis=1, keepdims=True))
    nothing = np.zeros((len(draws), len(draws)))
    return Spread(nothing[0], nothing[0], centred @ centred.T / (RESAMPLES - 1), nothing, floored=False)


def sketch_sources(block: Block) -> Block:
    """A count sketch: its squares sum to those of the sources' sizes, within about 1%."""
    sources = block["sources"]
    sign = ((sources >> 16) & 1) * 2.0 - 1
    return {
        "sketch": np.bincount(sources % SKETCH_BINS, sign, SKETCH_BINS),
        "memberships": np.array(len(sources)),
    }


def choose_method(method: Method, units: int, sums: Block) -> str:
    if method.variance != "auto":
        return method.variance
    pairs = (sums["sketch"] ** 2).sum() / 2
    if method.pair_budget is not None:
        return "pairwise" if pairs <= method.pair_budget else "linear"
    one_task_can = np.abs(sums["sketch"]).max() ** 2 / 2 <= BUDGET_PER_SOURCE
    return "pairwise" if one_task_can and pairs <= max(BUDGET_FLOOR, BUDGET_PER_UNIT * units) else "linear"


@dataclass(frozen=True)
class Volume:
    """How much the units have to send, for sizing the buckets."""

    units: int
    entries: float
    columns: int
    sources: float

    def bucket_bytes(self, lane_bytes: int, buckets: int) -> float:
        total = self.entries * (28 + lane_bytes) + 8 * (self.units * self.columns + self.sources)
        return total * (1 - (1 - 1 / buckets) ** (self.sources / self.units))


def compute_variances(
    blocks: Blocks,
    contribute: Callable[[Block], Contributions],
    cells: Cells,
    how: str,
    method: Method,
    volume: Volume,
) -> Variances:
    if how == "bootstrap":
        return Variances(how, blocks.reduce(partial(_resample, contribute, cells, method.seed)))
    lanes = method.replicates + 1
    size = partial(volume.bucket_bytes, 0 if how == "linear" else lanes // 8)
    return Variances(
        how,
        blocks.exchange(partial(_emit, contribute, cells, how), partial(_consume, cells, how, lanes), size),
    )


def bucket_of(sources: np.ndarray, buckets: int) -> np.ndarray:
    return (sources >> 20) % buckets


def _resample(contribute: Callable[[Block], Contributions], cells: Cells, seed: int, block: Block) -> Block:
    from scipy import sparse

    terms, count, on_side = contribute(block), len(cells.family), by_side(block)
    state = states(block["own_source"], seed, Stream.BOOTSTRAP)
    place = (terms.cell[:, None] * 3 + np.arange(3)).ravel(), np.repeat(terms.unit, 3)
    values = sparse.csc_array((terms.value.ravel(), place), shape=(count * 3, len(state)))
    cell_draws, draws = np.zeros((count * 3, RESAMPLES)), np.zeros((2, terms.influence.shape[1], RESAMPLES))
    for low in range(0, len(state), 4096):
        rows = slice(low, low + 4096)
        excess = poisson_weights(state[rows], RESAMPLES) - 1
        cell_draws += values[:, rows] @ excess
        draws += (terms.influence[rows].T * on_side[:, None, rows]) @ excess
    return terms.totals | {"cell_draws": cell_draws.reshape(count, 3, RESAMPLES), "influence_draws": draws}


def _diagonal(terms: Contributions, cells: Cells, block: Block) -> Block:
    def by_cell(parts: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(terms.cell, part, len(cells.family)) for part in parts])

    squares = terms.value[:, :2].T ** 2
    return terms.totals | {
        "squares": by_cell(squares),
        "shrinkage": by_cell(squares * terms.probability),
        "influence_squares": by_side(block) @ terms.influence**2,
    }


def _emit(
    contribute: Callable[[Block], Contributions], cells: Cells, how: str, block: Block, buckets: int
) -> Iterator[tuple[int, Block]]:
    """Each unit goes once to every bucket that owns one of its sources."""
    terms, units = contribute(block), len(block["key"])
    yield 0, _diagonal(terms, cells, block)
    paired = np.flatnonzero(cells.paired[terms.cell])
    entry_count = np.bincount(terms.unit[paired], minlength=units)
    entry_start, source_start = starts(entry_count), block["source_start"]
    active = (entry_count > 0) | terms.influence.any(axis=1)
    owner, bucket = row_of(source_start), bucket_of(block["sources"], buckets)
    routes = distinct((bucket * units + owner)[active[owner]])
    bounds = np.searchsorted(routes, np.arange(buckets + 1) * units)
    bits = block["bits"][:, :0] if how == "linear" else block["bits"]
    for destination in range(buckets):
        going = routes[bounds[destination] : bounds[destination + 1]] - destination * units
        entries, listed = paired[values_of(entry_start, going)], values_of(source_start, going)
        if how == "linear":  # Only the pairwise form must know a unit's other sources.
            listed = listed[bucket[listed] == destination]
        message = {
            "source_count": np.diff(np.searchsorted(listed, source_start[going + 1]), prepend=0),
            "sources": block["sources"][listed],
            "side": np.maximum(block["side"][going], 0),
            "influence": terms.influence[going],
            "entry_count": entry_count[going],
            "cell": terms.cell[entries].astype(np.int32),
            "probability": terms.probability[entries],
            "value": np.ascontiguousarray(terms.value[entries, :2]),
            "bits": bits.take(terms.bit_row[entries], axis=0),
        }
        if len(going) or destination == 0:
            yield destination, message


def _consume(cells: Cells, how: str, lanes: int, messages: list[Block], bucket: int, buckets: int) -> Block:
    diagonal = merge(message for message in messages if "squares" in message)
    messages = [message for message in messages if "squares" not in message]
    # Popping frees each message's array as soon as it is copied.
    got = {name: np.concatenate([message.pop(name) for message in messages]) for name in list(messages[0])}
    terms = Terms(
        source_start=starts(got.pop("source_count")), entry_start=starts(got.pop("entry_count")), **got
    )
    group_start, unit, place = _by_source(terms, bucket, buckets)
    shape = (len(cells.family), cells.slot.max(initial=0) + 1, 2)
    out = PairSums(np.zeros(shape), np.zeros(shape), np.zeros((2, 2, terms.influence.shape[1])))
    if how == "linear":
        sum_sources(terms, group_start, unit, cells.family, cells.slot, out)
    else:
        sum_pairs(terms, group_start, unit, place, cells.family, cells.slot, lanes, out)
    return diagonal | out._asdict()


def _by_source(terms: Terms, bucket: int, buckets: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bucket's sources as groups of units, in the order that `sum_pairs` wants."""
    mine = np.flatnonzero(bucket_of(terms.sources, buckets) == bucket)
    unit = np.searchsorted(terms.source_start, mine, side="right") - 1
    place = mine - terms.source_start[unit]
    order = np.argsort(terms.sources[mine])
    ordered = terms.sources[mine[order]]
    group = np.cumsum(np.diff(ordered, prepend=ordered[:1]) != 0)
    del mine, ordered
    order = order[np.argsort((group << 32) - place[order], kind="stable")]
    return starts(np.bincount(group)), unit[order], place[order]
