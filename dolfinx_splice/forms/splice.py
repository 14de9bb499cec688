"""``splice``: give a form the rows of a kernel in a region."""

import math
from dataclasses import replace

import ufl
from dolfinx import fem

from ..backends.checks import check_pairing, check_tolerance
from ..backends.weight import Weight, WeightLike
from ..errors import MismatchError
from ..geometry.fields import same_space
from ..interrupts import interruptible
from ..kernels.families import Kernel
from .conservative import VARYING_WEIGHT, ConservativeTerm
from .forms import SplicedForm, as_spliced, local_model, space_of
from .model import NonlocalModel
from .operands import Slot
from .region import NonlocalRegion, check_region
from .spliced_term import SplicedTerm
from .state import Settings, Splice
from .wrapped import Wrapped, read_wrapped


def _check_conservative(
    model: NonlocalModel, local_form: object, nested: list[SplicedTerm]
) -> None:
    if model.weight.function is not None or model.assembler.interactions.order is not None:
        raise MismatchError(VARYING_WEIGHT)
    if model.space.degree == 0:
        cause = "acts on gradients, which P0 functions do not have. Use P1 or higher"
    elif math.isinf(model.kernel.horizon):
        cause = "needs a finite horizon, since an infinite one has no local limit. Shorten it"
    elif model.weight.exterior != "zero":
        cause = "has no exterior: the ordinary boundary conditions hold. Leave out exterior"
    elif local_form is None:
        cause = "softens the local form, so that cannot be None. Pass the kernel's local limit"
    elif not all(isinstance(term, ConservativeTerm) for term in nested):
        cause = "cannot wrap a row splice. Make the inner splice conservative too"
    else:
        return
    raise MismatchError(f"The conservative coupling {cause}, or leave out conservative=True.")


def _read_form(
    local_form: ufl.Form | SplicedForm | None, region: NonlocalRegion
) -> tuple[SplicedForm, Wrapped]:
    """The form, checked to go with the region, and what it says."""
    if isinstance(local_form, fem.Form):
        raise TypeError("splice needs the UFL form, not a compiled one. Leave out fem.form(...).")
    field, V, rank = region.function_space, space_of(local_form) or region.function_space, 2
    if isinstance(local_form, SplicedForm):
        rank = local_form.rank
    elif isinstance(local_form, ufl.Form) and len(local_form.arguments()) == 1:
        rank = 1
    if field is region.space and V.ufl_element().is_mixed:
        raise ValueError(
            "The form is on a mixed space W, so the region must be on the test function's "
            "sub-space: NonlocalRegion(W.sub(i), marker)."
        )
    inside = V is not field and V._cpp_object.contains(field._cpp_object)
    if not (same_space(V, field) if field is region.space else inside):
        raise ValueError(
            "The form and the region belong to different function spaces. Create the region, the "
            "trial function and the test function from the same space."
        )
    form = SplicedForm(V, 2, None, ()) if local_form is None else as_spliced(local_form, rank, V)
    if not all(isinstance(term, SplicedTerm) for term in form.terms):
        raise MismatchError("splice cannot wrap a convolution. Add that term outside.")
    local, path = local_model(form).plain, tuple(field.component())
    if local is None and rank == 1:
        raise ValueError(
            "This residual is empty. Splice the bilinear form, and take form.action(w)."
        )
    if local is None or (rank == 2 and not path):
        return form, Wrapped((Slot(ufl.as_ufl(1.0), None, path),), local, False)
    return form, read_wrapped(local, region.space, path)


@interruptible
def splice(
    local_form: ufl.Form | SplicedForm | None,
    kernel: Kernel,
    region: NonlocalRegion,
    *,
    exterior: str = "zero",
    weight: WeightLike = None,
    conservative: bool | None = None,
    tol: float = 1e-4,
    check_local_limit: bool = True,
    progress: bool | None = None,
) -> SplicedForm:
    """A form with the kernel's rows in the region, and ``local_form``'s elsewhere.

    It adds to UFL forms and to other spliced forms, and scales by numbers and ``fem.Constant``s.
    A constant diffusivity goes outside: ``kappa * splice(...)``. One that varies is written twice:
    in the local form, and as ``weight``.

    Args:
        local_form: The local model: a bilinear form, a residual in a ``Function``, or another
            spliced form. P0 has none: pass ``None``.
        kernel: The nonlocal model.
        region: Where the nonlocal model holds, on the test function's space or sub-space.
        exterior: With ``"zero"``, u is zero beyond the mesh. With ``"free"``, only points of the
            mesh interact. With ``"opaque"``, only cells whose midpoints see each other do.
        weight: A factor for each pair of cells in the nonlocal rows. Of a ``Function`` or UFL
            expression it is the harmonic mean at the two midpoints. A function ``weight(x, y)`` of
            both, each of shape (3, n), must be symmetric. It is read again at each assembly.
        conservative: Couple symmetrically, on the cells whose dofs are all in the region. That
            keeps mass and momentum, and the region may touch any boundary. The default is the row
            splice, as with ``False``. But a problem must say which it wants if it is closed: if
            the field has no Dirichlet condition, and the region has an interface.
        tol: Bound on the error of each nonlocal row, relative to the row in the 1-norm.
        check_local_limit: Warn if ``local_form`` is not the kernel's local limit.
        progress: Whether to show a progress bar while rows are computed. By default one appears
            on a terminal when that takes more than a few seconds.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 9), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> region = NonlocalRegion.interior(V, 0.2)
        >>> 2 * splice(u.dx(0) * v.dx(0) * ufl.dx, ConstantKernel(0.2), region)
        SplicedForm(2.0 * splice(ConstantKernel(horizon=0.2), NonlocalRegion(4 of 10 dofs, 40.0%)))
    """
    check_region(region)
    check_pairing(region.space, kernel)
    form, wrapped = _read_form(local_form, region)
    V, checked = form.function_space, wrapped[1:] if check_local_limit else (None, False)
    settings = Settings(kernel, Weight(V.mesh, exterior, weight), check_tolerance(tol), progress)
    state = Splice(settings, region, *checked)
    nested = [term for term in form.terms if isinstance(term, SplicedTerm)]
    if conservative:
        _check_conservative(state.model, local_form, nested)
        nested = [replace(term, splice=term.splice.inside(region)) for term in nested]
    else:
        nested = [replace(term, hidden_by=(*term.hidden_by, region)) for term in nested]
    kind = ConservativeTerm if conservative else SplicedTerm
    term = kind(
        V, ufl.as_ufl(1.0), form.plain, state, wrapped.slots, refuses_closed=conservative is None
    )
    return SplicedForm(V, form.rank, None, (*nested, term))
