"""A kernel in the units and for the element of one space."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.space import Space
from ..kernels.families import Kernel
from ..kernels.potentials import KernelModel, create_model


class Setting(NamedTuple):
    """What all ranks agree on before they compute rows.

    Attributes:
        unit: The length that counts as one in ``model`` and in patches.
        sizes: The least height and the largest diameter of a cell in the whole mesh, in units.
    """

    model: KernelModel
    degree: int
    unit: float
    sizes: tuple[float, float]
    tol: float


def find_unit(space: Space, horizon: float) -> float:
    """The horizon, or a little more than the mesh's diameter if that is infinite."""
    return horizon if math.isfinite(horizon) else 1.01 * float(np.linalg.norm(space.extent))


def create_setting(space: Space, kernel: Kernel, tol: float, degree: int | None = None) -> Setting:
    """The setting of a kernel that goes with the space, or with another ``degree`` on its mesh."""
    unit, degree = find_unit(space, kernel.horizon), min(degree or space.degree, 1)
    sizes = space.sizes[0] / unit, space.sizes[1] / unit
    return Setting(create_model(kernel, space.dim, degree, unit), degree, unit, sizes, tol)
