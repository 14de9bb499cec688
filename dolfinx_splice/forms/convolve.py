"""``convolve``: a convolution as a UFL expression.

A scalar component is ``(tag * u)("-")("-")``. UFL takes a restriction to be linear, so it
differentiates and replaces within it, and never moves a factor in or out. The tag names the kernel.
A spatial derivative also acts on the tag, which tells the assembler that it was taken outside.
"""

from typing import NoReturn

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from ..backends.checks import check_tolerance
from ..interrupts import interruptible
from ..kernels.families import Kernel, TwoPointKernel
from .convolution import Convolution, FactorChoice, expand_product, scalar_parts
from .expressions import Expr, is_zero, nodes_of, reshape
from .factors import Spaces
from .marks import Tag, refuse_compilation, twice_restricted


class KernelTag(Tag):
    """Stands for one scalar kernel, and the space that its operand is written in.

    Attributes:
        is_divisor: Whether the operand is the function 1 in that space.
        links: What the assemblers have compiled for it.
    """

    def __init__(
        self, W: fem.FunctionSpace, state: Convolution, choice: FactorChoice, is_divisor: bool
    ) -> None:
        super().__init__(W)
        self.state, self.choice, self.is_divisor = state, choice, is_divisor
        self.links: dict[tuple[Expr, int], object] = {}

    def _ufl_signature_data_(self, renumbering: object) -> NoReturn:
        refuse_compilation()


def convolved_operand(node: Expr) -> Expr | None:
    """The tag times the operand, if ``convolve`` made this node."""
    return twice_restricted(node, classes.NegativeRestricted)


@interruptible
def convolve(kernel: Kernel, u: Expr, *, average: bool = False, tol: float = 1e-4) -> Expr:
    """The expression for the integral of ``k(x, y) u(y)`` over all y in the mesh.

    It may stand anywhere in a form, and follows u. UFL's derivatives and adjoints pass through it.
    In each cell it is the nearest polynomial of u's degree, or of degree one for a piecewise
    constant u. It keeps the kernel's set-up, so create it once, outside any loop.

    Args:
        kernel: An integrable kernel, as for ``convolution``. One with a vector's ``shape`` takes a
            scalar u, and one with a matrix's takes a vector.
        u: Any UFL expression that belongs to a mesh.
        average: Divide by the convolution of the function 1, as a filter does.
        tol: As for ``convolution``.

    Example:
        >>> domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
        >>> x = ufl.SpatialCoordinate(domain)
        >>> mean = convolve(ConstantKernel(2.0), x[0], average=True)
        >>> round(assemble_scalar(mean**2 * ufl.dx), 6)
        0.25
    """
    u = ufl.as_ufl(u)
    domains = ufl.domain.extract_domains(u)
    if len(domains) != 1:
        raise ValueError(
            "convolve needs an expression on one mesh. For a number, pass fem.Constant(mesh, 1.0)."
        )
    if u.ufl_free_indices:
        raise ValueError("convolve takes no free indices. Wrap them in ufl.as_tensor.")
    sources = nodes_of(u, classes.FormArgument)
    mesh = sources[0].ufl_function_space().mesh if sources else _mesh_of(domains[0])
    shape, products = expand_product(kernel, u.ufl_shape, mesh)
    if average and isinstance(kernel, TwoPointKernel) and kernel.shape:
        raise ValueError("Only a scalar kernel has an average.")
    degree = min(max([1, *(f.ufl_element().embedded_superdegree or 0 for f in sources)]), 3)
    W, tol = fem.functionspace(mesh, ("DG", degree)), check_tolerance(tol)
    spaces, parts = Spaces(W), scalar_parts(u)
    states = {own: Convolution(own, tol, spaces) for _, own, _ in products}
    results = [ufl.as_ufl(0.0)] * int(np.prod(shape))
    for target, own, source in products:
        if not is_zero(part := parts[source]):
            choice = FactorChoice.of(part, spaces, degree)
            result = (KernelTag(W, states[own], choice, False) * part)("-")("-")
            divisor = KernelTag(W, states[own], choice, True)("-")("-") if average else 1
            results[target] += result / divisor
    return reshape(results, shape)


def _mesh_of(domain: ufl.Mesh) -> Mesh:
    """A mesh for a UFL domain, which knows only its compiled part."""
    return Mesh(domain.ufl_cargo(), domain)
