"""Outcome models. Each draws its noise once, and returns everyone's outcome as a function of the arms.

Throughout, z is a unit's arm (variant v is v times as strong as the first), and `mean @ z` the share of its
friends treated.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from pydantic import Field, field_validator
from scipy import sparse
from scipy.sparse.linalg import cg

from netmotif_spark.common.errors import suggest
from netmotif_spark.simulation.logs import RATES, planted
from netmotif_spark.simulation.society import Society
from netmotif_spark.spec.fields import Section, Share
from netmotif_spark.spec.metrics import Assumption

PotentialOutcomes = Callable[[np.ndarray], np.ndarray]
MAX_VARIANTS = 5


class Model(Section):
    model: str = "base"
    kappa: float = Field(default=1 / 3, ge=0, le=1)
    structure: float = Field(default=1.0, ge=0, le=1, alias="lambda")
    steps: int = Field(default=1, ge=1, le=20)
    effect: float = Field(default=0.0, ge=-1, le=10)
    errors: float = Field(default=3.0, ge=-100, le=100)  # The direct effect, in naive standard errors
    ratio: float = 0.0  # Spillover per unit of direct effect
    ratio_spread: float = Field(default=0.0, ge=0)  # Its standard deviation between runs
    guardrail: float | None = Field(default=None, ge=0, lt=1)
    spillover: Assumption = "any"
    quantile: Share | None = None

    @field_validator("model")
    @classmethod
    def _known(cls, name: str) -> str:
        if name not in MODELS:
            raise ValueError(f"cannot be {name!r}. {suggest(name, MODELS)}")
        return name

    @property
    def is_in_log(self) -> bool:
        return self.model in RATES


@dataclass(frozen=True)
class Response:
    outcome: PotentialOutcomes
    noise: np.ndarray | None = None
    before: np.ndarray | None = None  # The metric in the pre-period
    kept: PotentialOutcomes | None = None  # Which events of the log's window happen


def _noisy(mean: PotentialOutcomes, world: Society, random: Generator, spread: float = 1.0) -> Response:
    noise = random.normal(0, spread, world.graph.nodes)
    return Response(lambda z: mean(z) + noise, noise)


def _shared(world: Society, random: Generator) -> np.ndarray:
    """Noise that friends have partly in common."""
    noise = random.normal(size=world.graph.nodes)
    return noise + world.plain @ noise


def _papers(world: Society, model: Model, random: Generator) -> Response:
    """The paper's models and their close kin, in which a friend weighs by x and by the friends in common."""
    kappa = model.kappa if model.model == "augmented" else 1 / 3
    x = world.x
    size = world.size(kappa)
    close = world.weighted("close", kappa)
    plain = world.plain

    def non_monotone(z: np.ndarray) -> np.ndarray:
        alike = np.where(x == 1, close @ (z * x), close @ (z * (1 - x)))
        return 1 + z + 2 * alike - (close @ z - alike)

    def mixed(z: np.ndarray) -> np.ndarray:
        return model.structure * (close @ z) + (1 - model.structure) * (world.weighted("all", kappa) @ z)

    means: dict[str, PotentialOutcomes] = {
        "base": lambda z: size * (1 + z + 2 * (close @ z)),
        "augmented": lambda z: size * (1 + z + 2 * mixed(z)),
        "non-monotone": non_monotone,
        "confounded": lambda z: (
            1 + z + 2 * (close @ z) + world.graph.common_friends.sum(axis=1) * (1 + z) / 5
        ),
        "saturating": lambda z: size * (1 + z + 2 * (1 - np.exp(-3 * (close @ z))) / (1 - np.exp(-3))),
        "threshold": lambda z: size * (1 + z + 2 * (plain @ z > 0.6 + 1e-9)),
        "none": lambda z: size * (1 + z),
    }
    return _noisy(means[model.model], world, random, 0.25)


def _dynamic(world: Society, model: Model, random: Generator) -> Response:
    noise = random.random(world.graph.nodes)
    close = world.weighted("close", 1 / 3)

    def outcome(z: np.ndarray) -> np.ndarray:
        state = z
        for _ in range(model.steps):
            state = (0.5 + z + 3 * (close @ state) + noise > 2.5).astype(float)
        return state

    return Response(outcome, noise)


def _formula(world: Society, model: Model, random: Generator) -> Response:
    """Those that are one line, with standard normal noise."""
    friends = world.graph.adjacency
    mean = world.plain
    means: dict[str, PotentialOutcomes] = {
        "per-friend": lambda z: 1 + z + friends @ z / world.degree.mean(),
        "share": lambda z: 1 + z + mean @ z,
        "root": lambda z: 1 + z + np.sqrt(mean @ z),
        "diminishing": lambda z: 1 + z + (1 - 0.5 ** (friends @ z)),
        "two-sided": lambda z: 1 + z + 2 * z * (mean @ z),
        "congestion": lambda z: 1 + z + 3 * (mean @ z) - 2.5 * (mean @ z) ** 2,
        "competition": lambda z: 6 * (1 + z) / (2 + z + mean @ z),
        "most-friends": lambda z: 1 + z + 2 * z * (mean @ z > 0.75),
        "two-hop": lambda z: 1 + z + mean @ z + 0.8 * (mean @ (mean @ z)),
    }
    return _noisy(means[model.model], world, random)


def _best_friend(world: Society, model: Model, random: Generator) -> Response:
    """One friend alone matters, by an amount that friends have partly in common."""
    friends = world.graph.adjacency
    nodes = world.graph.nodes
    place = friends.indptr[:-1] + (random.random(nodes) * world.degree).astype(int)
    best = friends.indices[np.minimum(place, friends.nnz - 1)]
    strength = (1 + _shared(world, random)) * (world.degree > 0)
    return _noisy(lambda z: 1 + z + strength * z[best], world, random)


def _linear_in_means(world: Society, model: Model, random: Generator) -> Response:
    noise = _shared(world, random)
    degree = np.maximum(world.degree, 1)
    # Times the degree, the fixed point y = ... + 0.8 Py is a symmetric system.
    system = sparse.diags_array(degree) - 0.8 * world.graph.adjacency
    jacobi = sparse.diags_array(1 / degree)
    return Response(
        lambda z: cg(system, degree * (-1 + world.plain @ z + z + noise), rtol=1e-7, M=jacobi)[0], noise
    )


def _contagion(world: Society, model: Model, random: Generator) -> Response:
    noise = _shared(world, random)

    def outcome(z: np.ndarray) -> np.ndarray:
        urge = -1 + world.plain @ z + z + noise
        state = np.zeros(len(z))
        while not np.array_equal(state, state := (urge + 1.5 * (world.plain @ state) > 0).astype(float)):
            pass  # Adopters only ever grow, so this ends.
        return state

    return Response(outcome, noise)


def _boost(world: Society, z: np.ndarray) -> np.ndarray:
    return 0.05 * z + 0.05 * (world.plain @ z)


def _activity(world: Society, model: Model, random: Generator) -> Response:
    rate = np.sqrt(1 + world.degree) * np.exp(0.7 * _shared(world, random))
    most = 0.1 * MAX_VARIANTS
    usual, before = random.poisson(rate, (2, len(rate))).astype(float)
    # Further events each need a boost of their own size, which keeps the counts Poisson under any arms.
    owner = np.repeat(np.arange(len(rate)), random.poisson(rate * most))
    needs = random.random(len(owner)) * most
    return Response(
        lambda z: usual + np.bincount(owner, needs < _boost(world, z)[owner], len(z)), before=before
    )


def _counts(world: Society, model: Model, random: Generator) -> Response:
    """Events pile up as time passes, at a rate that stays with the user. Friends do not affect it."""
    rate = 5 * np.exp(0.5 * _shared(world, random))
    most = max(model.effect, 0) * MAX_VARIANTS
    owner = np.repeat(np.arange(len(rate)), random.poisson(rate * (1 + most)))
    needs = random.random(len(owner)) * (1 + most)
    time = random.random(len(owner))
    return Response(
        lambda z: np.bincount(owner, (needs < 1 + model.effect * z[owner]) & (time < world.elapsed), len(z))
    )


def _sized(world: Society, model: Model, random: Generator) -> Response:
    """A skewed amount that piles up over the nights, with an effect that a plain A/B test just detects."""
    rate = np.sqrt(1 + world.degree) * np.exp(0.5 * _shared(world, random))
    owner = np.repeat(np.arange(len(rate)), random.poisson(rate))
    time = random.random(len(owner))
    whole = np.bincount(owner, minlength=len(rate))
    lift = model.errors * 2 * whole.std() / whole.mean() / np.sqrt(len(rate))  # For an even split of everyone
    ratio = model.ratio + model.ratio_spread * random.normal()
    has_friends = world.degree > 0

    def outcome(z: np.ndarray) -> np.ndarray:
        usual = np.bincount(owner, time < world.elapsed, len(z))
        if model.model == "taking":  # Each gain comes out of the user's friends, in equal parts.
            gain = lift * usual * z * has_friends
            return usual + gain - world.plain.T @ gain
        return usual * (1 + lift * (z + ratio * (world.plain @ z)))

    return Response(outcome)


def _returning(world: Society, model: Model, random: Generator) -> Response:
    """As `sized`, with a pre-period. The effect is in the errors of a plain test that adjusts for it."""
    rate = np.sqrt(1 + world.degree) * np.exp(0.5 * _shared(world, random))
    usual, before = random.poisson(rate, (2, len(rate))).astype(float)
    noise = usual.std() * np.sqrt(1 - np.corrcoef(usual, before)[0, 1] ** 2)
    lift = model.errors * 2 * noise / usual.mean() / np.sqrt(len(rate))
    # A user with no friends has none to cancel their gain, so the others make up for that.
    ratio = model.ratio * usual.sum() / (usual @ (world.degree > 0))
    return Response(lambda z: usual * (1 + lift * (z + ratio * (world.plain @ z))), before=before)


def _latency(world: Society, model: Model, random: Generator) -> Response:
    """A skewed time, which one's own arm shifts by `effect`, and one's friends by `ratio` times that."""
    usual = np.exp(0.5 * random.normal(size=world.graph.nodes))
    return Response(lambda z: usual + model.effect * (z + model.ratio * (world.plain @ z)))


def _conversion(world: Society, model: Model, random: Generator) -> Response:
    probability = 0.01 + 0.02 * world.degree / (world.degree + world.degree.mean())
    draw = random.random(len(world.x))
    return Response(lambda z: (draw < probability * (1 + _boost(world, z))).astype(float))


def _no_interference(world: Society, model: Model, random: Generator) -> Response:
    """Awkward metrics that the unit's own treatment raises by a tenth, and that friends do not touch."""
    draw = random.random(world.graph.nodes)
    level = _shared(world, random)
    # A log-normal whose logarithm has this spread gives half of its total to its top 1%.
    amount = np.exp(2.33 * level / level.std())
    outcomes: dict[str, PotentialOutcomes] = {
        "rare": lambda z: (draw < 0.01 * (1 + z / 10)).astype(float),
        "zero-inflated": lambda z: (draw < 0.05 * (1 + z / 10)) * np.sqrt(amount),
        "heavy-tailed": lambda z: amount * (1 + z / 10),
    }
    return Response(outcomes[model.model])


def _in_log(world: Society, model: Model, random: Generator) -> Response:
    """The events that each user receives."""
    log = world.log
    assert log is not None
    kept = planted(log, model.model, model.effect, world.variants, random)
    before = np.bincount(log.earlier[:, 1], minlength=log.users).astype(float)
    return Response(lambda z: np.bincount(log.window[:, 1], kept(z), log.users), before=before, kept=kept)


MODELS: dict[str, Callable[[Society, Model, Generator], Response]] = {
    **dict.fromkeys(
        ("base", "augmented", "non-monotone", "confounded", "none", "saturating", "threshold"), _papers
    ),
    "dynamic": _dynamic,
    **dict.fromkeys(
        (
            "per-friend",
            "share",
            "root",
            "diminishing",
            "two-sided",
            "congestion",
            "competition",
            "most-friends",
            "two-hop",
        ),
        _formula,
    ),
    "best-friend": _best_friend,
    "linear-in-means": _linear_in_means,
    "contagion": _contagion,
    "activity": _activity,
    "returning": _returning,
    "conversion": _conversion,
    "counts": _counts,
    "latency": _latency,
    **dict.fromkeys(RATES, _in_log),
    **dict.fromkeys(("sized", "taking"), _sized),
    **dict.fromkeys(("rare", "zero-inflated", "heavy-tailed"), _no_interference),
}
WITH_PRE_PERIOD = ("activity", "returning")
NIGHT_BY_NIGHT = ("counts", "sized", "taking")
