"""Checks that a kernel goes with a space, and of the tolerance."""

from dolfinx import fem

from ..errors import MismatchError
from ..geometry.checks import check_space
from ..kernels.families import BondBasedKernel, Kernel, TwoPointKernel, real_number
from ..kernels.potentials import check_kernel
from ..la.collective import shared_errors


def check_pairing(V: fem.FunctionSpace, kernel: Kernel, *, any_shape: bool = False) -> None:
    """Refuse a kernel that does not go with the space.

    With ``any_shape``, a scalar kernel may act on each component of a flux.
    """
    degree, dim = check_space(V), V.mesh.topology.dim
    if not isinstance(kernel, Kernel):
        raise TypeError(f"Expected a kernel, such as ConstantKernel(horizon), got {kernel!r}.")
    shape = tuple(V.value_shape)
    if isinstance(kernel, TwoPointKernel):
        if kernel.shape != shape * 2:
            raise MismatchError(
                f"On a space of shape {shape}, the operator needs a TwoPointKernel of shape "
                f"{shape * 2}, not {kernel.shape}."
            )
        return kernel.require_integrable(dim)
    if isinstance(kernel, BondBasedKernel):
        if shape != (dim,) or degree == 0 or dim == 1:
            raise MismatchError(
                "BondBasedKernel needs vector P1 or higher in 2D or 3D, with one component for "
                f'each dimension: ("Lagrange", 1, (d,)). Got P{degree} of shape {shape} in {dim}D.'
            )
    elif shape != () and not any_shape:
        raise MismatchError(
            f"{type(kernel).__name__} needs a scalar space, but got one of shape {shape}. Use a "
            "scalar space, or BondBasedKernel for a vector field."
        )
    with shared_errors(V.mesh.comm):
        return check_kernel(kernel.for_operator(1.0, dim), dim, degree)


def check_tolerance(tol: float) -> float:
    """``tol`` as a float, if it is a possible relative error."""
    if not 0 < real_number("tol", tol) < 1:
        raise ValueError(f"tol must lie in (0, 1), got {tol}.")
    return float(tol)
