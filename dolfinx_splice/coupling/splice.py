"""``splice``: give a form the rows of a kernel in a region."""

from dataclasses import replace

import ufl
from dolfinx import fem

from ..kernels.families import Kernel
from ..operators.checks import check_pairing
from .forms import SplicedForm, as_spliced, local_model
from .region import NonlocalRegion, check_region
from .spliced_term import SplicedTerm
from .state import Splice


def splice(
    local_form: ufl.Form | SplicedForm | None,
    kernel: Kernel,
    region: NonlocalRegion,
    *,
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
    wrapped = local_model(inner).plain if check_local_limit else None
    state = Splice(kernel, region, wrapped, tol, progress)
    nested = (term for term in inner.terms if isinstance(term, SplicedTerm))
    hidden = (replace(term, hidden_by=(*term.hidden_by, region)) for term in nested)
    return SplicedForm(V, 2, None, (*hidden, SplicedTerm(V, ufl.as_ufl(1.0), inner.plain, state)))
