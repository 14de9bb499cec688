"""Which pairs of cells interact, and with what weight and order."""

from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...kernels.pairs import PairFunction, describe_pair, evaluate_pairs, evaluate_symmetric

EXTERIORS = ("zero", "free", "opaque")


class Spread(NamedTuple):
    """How much the pairs differ, in classes. The rules depend on it.

    Attributes:
        is_mild: Whether no cell's weights differ by more than a factor of four.
        orders: Bounds on the orders.
    """

    is_mild: bool = False
    orders: tuple[float, float] = (0.0, 1.0)


class Interactions(NamedTuple):
    """A splice's pairs at one moment.

    Attributes:
        coefficient: A weight for each owned cell. A pair gets the harmonic mean.
        weight: A weight for two midpoints.
        order: A fractional order for two midpoints.
        reads_outside: Whether the exterior's share takes those two at points beyond the mesh.
    """

    exterior: str = "zero"
    coefficient: Floats | None = None
    weight: PairFunction | None = None
    order: PairFunction | None = None
    reads_outside: bool = False

    @property
    def has_functions(self) -> bool:
        """Whether the weight or the order is a function of two points."""
        return self.weight is not None or self.order is not None

    @property
    def is_weighted(self) -> bool:
        """Whether pairs have a weight."""
        return self.coefficient is not None or self.weight is not None


def _require(valid: Bools, values: Floats, x: Floats, y: Floats, rule: str) -> None:
    if not valid.all():
        k = int(valid.argmin())
        raise ValueError(f"{rule}, but it is {values[k]:.6g} at {describe_pair(x, y, k)}.")


def evaluate_at(
    interactions: Interactions, x: Floats, y: Floats, *, both_ways: bool = True
) -> tuple[Floats, Floats | None]:
    """The user's functions of two points, each of shape (3, n). A missing weight is one.

    Only with ``both_ways`` are they checked to be symmetric.
    """
    read = evaluate_symmetric if both_ways else evaluate_pairs
    weights, orders = np.ones(x.shape[1]), None
    if interactions.weight is not None:
        weights = read("weight", interactions.weight, x, y)
        _require(weights >= 0, weights, x, y, "The weight must not be negative")
    if interactions.order is not None:
        orders = read("order s", interactions.order, x, y)
        _require((orders > 0) & (orders < 1), orders, x, y, "The order s must lie in (0, 1)")
    return weights, orders


def evaluate(
    interactions: Interactions,
    midpoints: Floats,
    coefficient: Floats,
    pairs: tuple[Ints, Ints],
    *,
    both_ways: bool = True,
) -> tuple[Floats, Floats | None]:
    """The weight and the order of pairs of cells, whose ``midpoints`` have the shape (3, n)."""
    weights, orders = np.ones(len(pairs[0])), None
    if interactions.has_functions:
        x, y = (midpoints.take(cells, axis=1) for cells in pairs)
        weights, orders = evaluate_at(interactions, x, y, both_ways=both_ways)
    if interactions.coefficient is not None:
        a, b = coefficient[pairs[0]], coefficient[pairs[1]]
        weights = np.where(a == b, a, 2 * (a * b) / (a + b + 1e-300))
    return weights, orders


def digest(weights: Floats, orders: Floats | None, global_indices: Ints, starts: Ints) -> Ints:
    """For each run of pairs, a number that changes with their values. It is never zero.

    ``global_indices`` tells the pairs of a run apart, and their order does not matter.
    """
    bits = (weights if orders is None else weights + np.pi * orders).view(np.uint64)
    keys = global_indices.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C16) + np.uint64(1)
    return np.add.reduceat((bits ^ (bits >> np.uint64(29))) * keys, starts[:-1]) | np.uint64(1)
