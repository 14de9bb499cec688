"""A kernel in the units and for the element of one space."""

import math
from typing import NamedTuple

import numpy as np

from ..errors import MismatchError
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


def _on_periods(kernel: Kernel) -> Kernel:
    kernel = kernel.truncated()
    if math.isinf(kernel.horizon):
        raise MismatchError(
            "On a periodic mesh an infinite horizon meets infinitely many images. Give the kernel "
            "a finite one, which may span several periods."
        )
    return kernel


def for_operator(kernel: Kernel, space: Space) -> Kernel:
    """The kernel as it is now, in the form that gives its operator on this mesh."""
    if space.seams is not None:
        return _on_periods(kernel)
    return kernel.for_operator(find_unit(space, math.inf), space.dim)


def for_convolution(kernel: Kernel, space: Space, diameters: float = 1.0) -> Kernel:
    """The same for a convolution. An infinite horizon ends after some diameters of the mesh."""
    if space.seams is not None:
        return _on_periods(kernel)
    return kernel.truncated(diameters * find_unit(space, math.inf))


def create_setting(space: Space, kernel: Kernel, tol: float, degree: int | None = None) -> Setting:
    """The setting of a kernel that goes with the space, or with another ``degree`` on its mesh."""
    unit, degree = find_unit(space, kernel.horizon), min(degree or space.degree, 1)
    sizes = space.sizes[0] / unit, space.sizes[1] / unit
    return Setting(create_model(kernel, space.dim, degree, unit), degree, unit, sizes, tol)
