"""Users' functions of two points: weights, orders and kernels."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from ..arrays import Floats, runs

type PairFunction = Callable[[Floats, Floats], npt.ArrayLike]

_BATCH = 1 << 16  # pairs in one call of a user's function, which may need much memory for each


def check_pair_function(name: str, function: object) -> None:
    """Refuse what cannot be called with two arrays of points."""
    try:
        inspect.signature(function).bind(0, 0)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(
            f"The {name} must be a function of two points, as in lambda x, y: ..., got "
            f"{function!r}."
        ) from None
    except ValueError:  # Some built-in functions do not tell their arguments.
        pass


@dataclass(frozen=True)
class Component:
    """One entry of a function of two points whose values have a ``shape``."""

    function: PairFunction
    shape: tuple[int, ...]
    index: tuple[int, ...]

    def __call__(self, x: Floats, y: Floats) -> npt.ArrayLike:
        found = np.asarray(self.function(x, y))
        if found.shape != (*self.shape, x.shape[1]):
            raise ValueError(
                f"A kernel of shape {self.shape} must give that shape + (n,), for x and y of shape "
                f"(3, n). It gave the shape {found.shape} for n = {x.shape[1]}."
            )
        return found[self.index]


def describe_pair(x: Floats, y: Floats, k: int) -> str:
    """Pair k, for a message."""
    first, second = (", ".join(f"{value:.6g}" for value in points[:, k]) for points in (x, y))
    return f"x = ({first}) and y = ({second})"


def evaluate_pairs(name: str, function: PairFunction, x: Floats, y: Floats) -> Floats:
    """One finite number for each pair of points. The function cannot change them."""
    values = np.empty(x.shape[1])
    for part in runs(len(values), _BATCH):
        count = len(values[part])
        found = np.asarray(function(x[:, part].copy(), y[:, part].copy()))
        if found.dtype.kind not in "biuf" or found.shape not in ((), (count,)):
            raise ValueError(
                f"The {name} must give one real number for each pair: shape (n,) for x and y of "
                f"shape (3, n). It gave {found.dtype} of shape {found.shape} for n = {count}."
            )
        values[part] = found
    if not np.isfinite(values).all():
        where = describe_pair(x, y, int(np.isfinite(values).argmin()))
        raise ValueError(f"The {name} is NaN or infinite at {where}.")
    return values


def evaluate_symmetric(name: str, function: PairFunction, x: Floats, y: Floats) -> Floats:
    """The same for a function that must not depend on the order of its points."""
    values, mirrored = evaluate_pairs(name, function, x, y), evaluate_pairs(name, function, y, x)
    sums = values + mirrored
    skew = np.abs(values - mirrored) > 1e-9 * np.abs(sums)
    if skew.any():
        k = int(skew.argmax())
        raise ValueError(
            f"The {name} must be symmetric, but at {describe_pair(x, y, k)} it is {values[k]:.6g}, "
            f"and {mirrored[k]:.6g} with the two swapped. Use the mean of both."
        )
    return sums / 2
