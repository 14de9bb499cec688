"""``splice``: make a form nonlocal in a region."""

import ufl
from dolfinx import fem

from ..backends.checks import check_pairing, check_tolerance
from ..backends.weight import Exterior, Weight, WeightLike
from ..errors import MismatchError
from ..interrupts import interruptible
from ..kernels.families import Kernel
from .forms import SplicedForm, arguments_of
from .model import NonlocalModel
from .region import NonlocalRegion, check_region
from .state import Settings, Splice
from .terms.kernel import VARYING_WEIGHT
from .wrapping import Wrapper, find_test_field


def _check_conservative(model: NonlocalModel, local_form: object) -> None:
    if model.weight.function is not None or model.assembler.interactions.order is not None:
        raise MismatchError(VARYING_WEIGHT)
    if model.space.degree == 0:
        cause = "acts on gradients, which P0 functions do not have. Use P1 or higher"
    elif model.assembler.jumps is not None:
        cause = "needs a function of the distance, not a TwoPointKernel. Use RadialKernel"
    elif model.is_unbounded:
        cause = "needs a finite horizon, since an infinite one has no local limit. Shorten it"
    elif model.weight.exterior != "zero" or model.weight.has_value:
        cause = "has no exterior: the ordinary boundary conditions hold. Leave out exterior"
    elif local_form is None:
        cause = "softens the local form, so that cannot be None. Pass the kernel's local limit"
    else:
        return
    raise MismatchError(f"The conservative coupling {cause}, or leave out conservative=True.")


def _check_wrapped(local_form: object) -> None:
    if isinstance(local_form, fem.Form):
        raise TypeError("splice needs the UFL form, not a compiled one. Leave out fem.form(...).")
    if isinstance(local_form, list | tuple):
        raise TypeError("splice takes one form. Wrap one block, or splice before extract_blocks.")
    if not isinstance(local_form, ufl.Form | None):
        raise TypeError(f"Expected a UFL form or a spliced form, got {type(local_form).__name__}.")
    if local_form is not None:
        arguments_of(local_form)


@interruptible
def splice(
    local_form: ufl.Form | None,
    kernel: Kernel,
    region: NonlocalRegion,
    *,
    exterior: Exterior = "zero",
    weight: WeightLike = None,
    conservative: bool | None = None,
    tol: float = 1e-4,
    check_local_limit: bool = True,
    progress: bool | None = None,
) -> SplicedForm:
    """The form, made nonlocal in the region.

    The form says what the material is, and the kernel how far it reaches. In the region, the *flux*
    that multiplies the test function's gradient is averaged over the horizon. All other terms stay
    as they are, and as the horizon shrinks the result tends to the wrapped form.

    Args:
        local_form: Any form that is linear in the test function and its gradient: a bilinear form,
            a residual, or another spliced form. ``None`` gives just the kernel's rows, as P0 needs.
        kernel: The nonlocal model.
        region: Where the nonlocal model holds, on the test function's space or sub-space.
        exterior: With ``"zero"``, u is zero beyond the mesh, and with a number or a
            ``fem.Constant`` it has that value. With ``"free"``, only points of the mesh interact.
            With ``"opaque"``, only cells whose midpoints see each other do.
        weight: A factor for each pair of cells, in place of the average of the flux. The wrapped
            form must be that factor times the kernel's local limit. Of a ``Function`` or UFL
            expression it is the harmonic mean at the two midpoints. A function ``weight(x, y)`` of
            both, each of shape (3, n), must be symmetric. It is read again at each assembly.
        conservative: Couple on the cells whose dofs are all in the region. That keeps mass and
            momentum, is symmetric for one material, and the region may touch any boundary.
            The default is the row
            splice, as with ``False``. But a problem must say which it wants if it is closed: if
            the field has no Dirichlet condition, and the region has an interface.
        tol: Bound on the error of each nonlocal row, relative to the row in the 1-norm.
        check_local_limit: With ``False`` the form is not read, and the kernel's own rows replace
            all of it in the region.
        progress: Whether to show a progress bar while rows are computed. By default one appears
            on a terminal when that takes more than a few seconds.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 9), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> region = NonlocalRegion.interior(V, 0.2)
        >>> 2 * splice(u.dx(0) * v.dx(0) * ufl.dx, ConstantKernel(0.2), region)
        SplicedForm(splice(ConstantKernel(horizon=0.2), NonlocalRegion(4 of 10 dofs, 40.0%)))
    """
    check_region(region)
    V, field = region.space, region.function_space
    check_pairing(V, kernel, any_shape=check_local_limit and weight is None)
    _check_wrapped(local_form)
    test = find_test_field(local_form, field, field is V)
    settings = Settings(kernel, Weight(V.mesh, exterior, weight), check_tolerance(tol), progress)
    state = Splice(settings, region, None if conservative is None else bool(conservative))
    if conservative:
        _check_conservative(state.model, local_form)
    wrapper = Wrapper([] if local_form is None else list(local_form.integrals()), test, state)
    if check_local_limit:
        wrapper.read_material()
    else:
        wrapper.replace_whole_form()
    return SplicedForm(wrapper.integrals)
