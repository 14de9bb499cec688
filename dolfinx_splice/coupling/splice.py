"""``splice``: give a form the rows of a kernel in a region."""

import math
from dataclasses import replace

import ufl
from dolfinx import fem

from ..errors import MismatchError
from ..kernels.families import Kernel
from ..operators.checks import check_pairing
from .conservative import ConservativeTerm
from .forms import SplicedForm, as_spliced, local_model
from .region import NonlocalRegion, check_region
from .spliced_term import SplicedTerm
from .state import Splice


def _check_conservative(
    V: fem.FunctionSpace, kernel: Kernel, local_form: object, nested: list[SplicedTerm]
) -> None:
    if V.ufl_element().degree == 0:
        cause = "acts on gradients, which P0 functions do not have. Use P1 elements"
    elif math.isinf(kernel.horizon):
        cause = "needs a finite horizon, since an infinite one has no local limit. Shorten it"
    elif local_form is None:
        cause = "softens the local form, so that cannot be None. Pass the kernel's local limit"
    elif not all(isinstance(term, ConservativeTerm) for term in nested):
        cause = "cannot wrap a row splice. Make the inner splice conservative too"
    else:
        return
    raise MismatchError(f"The conservative coupling {cause}, or leave out conservative=True.")


def splice(
    local_form: ufl.Form | SplicedForm | None,
    kernel: Kernel,
    region: NonlocalRegion,
    *,
    conservative: bool = False,
    tol: float = 1e-4,
    check_local_limit: bool = True,
    progress: bool = False,
) -> SplicedForm:
    """A bilinear form with the kernel's rows in the region, and ``local_form``'s elsewhere.

    It adds to UFL forms and to other spliced forms, and scales by numbers and ``fem.Constant``s.
    A diffusivity goes outside: ``kappa * splice(...)``.

    Args:
        local_form: The local model, or another spliced form. P0 has none: pass ``None``.
        kernel: The nonlocal model.
        region: Where the nonlocal model holds.
        conservative: Couple symmetrically, on the cells whose dofs are all in the region. That
            keeps mass and momentum, and the region may touch any boundary.
        tol: Bound on the error of each nonlocal row, relative to the row in the 1-norm.
        check_local_limit: Warn if ``local_form`` is not the kernel's local limit.
        progress: Show a progress bar while rows are computed.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 9), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> region = NonlocalRegion.interior(V, 0.2)
        >>> 2 * splice(u.dx(0) * v.dx(0) * ufl.dx, ConstantKernel(0.2), region)
        SplicedForm(2.0 * splice(ConstantKernel(horizon=0.2), NonlocalRegion(4 of 10 dofs, 40.0%)))
    """
    check_region(region)
    V = region.function_space
    check_pairing(V, kernel)
    if isinstance(local_form, fem.Form):
        raise TypeError("splice needs the UFL form, not a compiled one. Leave out fem.form(...).")
    inner = SplicedForm(V, 2, None, ()) if local_form is None else as_spliced(local_form, 2, V)
    if isinstance(local_form, ufl.Form) and local_form.arguments():
        V = local_form.arguments()[0].ufl_function_space()
    nested = [term for term in inner.terms if isinstance(term, SplicedTerm)]
    if conservative:
        _check_conservative(V, kernel, local_form, nested)
        nested = [replace(term, splice=term.splice.inside(region)) for term in nested]
    else:
        nested = [replace(term, hidden_by=(*term.hidden_by, region)) for term in nested]
    wrapped = local_model(inner).plain if check_local_limit else None
    state = Splice(kernel, region, wrapped, tol, progress)
    term = (ConservativeTerm if conservative else SplicedTerm)(
        V, ufl.as_ufl(1.0), inner.plain, state
    )
    return SplicedForm(V, 2, None, (*nested, term))
