"""What the terms of a splice share, and its local term."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ...arrays import Bools, Floats
from ...geometry.fields import positions
from ...la.collective import anywhere, shared_errors
from ...la.matrices import Layout
from ..dirichlet import Dirichlet
from ..expressions import Expr, evaluate_scale
from ..local import LocalVector
from ..marks import SpliceMarker
from ..material import Multiples, bond_energy, diffusion_energy, read_multiples
from ..operands import Slot, field_at
from ..operator import Part
from .base import Compiler, Term, inputs_of

CLOSED = (
    "This problem is closed: the spliced field has no Dirichlet condition, and the region has an "
    "interface with the local model. The default coupling, the row splice, gains or loses mass "
    "at that interface, so choose one in splice(...). With conservative=True, mass and momentum "
    "are kept exactly. With conservative=False you get the row splice, whose nonlocal rows are "
    "exact up to the interface, but whose total may drift by tens of percent."
)


def whole_integrand(form: ufl.Form) -> Expr | None:
    """The sum of a form's integrands, if all of them cover all cells."""
    integrals = form.integrals()
    if all((i.integral_type(), i.subdomain_id()) == ("cell", "everywhere") for i in integrals):
        return sum(integral.integrand() for integral in integrals)
    return None


class SpliceTerm(Term):
    """A term with an ordinary form, whose test function stands for the marked factor.

    Attributes:
        trial_space: None if the form is linear.
        is_whole: Whether the region lives on all of the test space.
    """

    def __init__(self, marker: SpliceMarker, form: ufl.Form, compiler: Compiler) -> None:
        self.marker, self.splice, self._form, self._compiler = marker, marker.splice, form, compiler
        test, *trials = form.arguments()
        region, self._layout = marker.splice.region, Layout.of(marker.V)
        self.trial_space: fem.FunctionSpace = trials[0].ufl_function_space() if trials else None
        self.is_whole = region.function_space is region.space
        self._test = field_at(test, region.function_space)
        self._rows = positions(region.space, region.function_space)

    def inputs(self) -> list[object]:
        return [*inputs_of(self._form), self.splice.region.mask, self.splice.weight.coefficient()]

    def _outside(self) -> float:
        """The value that the term's field has beyond the mesh."""
        return 0.0 if self.marker.is_increment else self.splice.weight.outside()

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """Values of the region's unknowns, as those of the form's. The others are zero."""
        result = np.zeros(self._layout.count, dtype=values.dtype)
        result[self._rows] = values
        return result

    def _shown(self) -> Bools:
        """The owned unknowns whose rows no region hides."""
        shown = np.ones(self._layout.count, dtype=bool)
        for region in self.marker.hidden_by:
            region.follow_mesh()
            marked = region.mask.repeat(region.space.dofmap.index_map_bs)
            shown[positions(region.space, region.function_space)[marked]] = False
        return shown

    def _nodes(self) -> Bools:
        """The region's owned nodes whose rows no other region hides."""
        size = self.splice.model.space.block_size
        return self.splice.region.mask & self._shown()[self._rows].reshape(-1, size).all(axis=1)

    def _free_nodes(self, slots: list[Slot], rows: Dirichlet, columns: Dirichlet) -> Bools:
        """Those that need a row. Raises if one reaches out of the mesh where a slot is not zero."""
        model, own = self.splice.model, self.splice.region.space
        nodes, rows = self._nodes(), rows.at(self._rows)
        is_open = nodes & ~model.fixed_nodes(rows) & ~model.space.has_row
        if self.marker.is_increment:
            columns = columns.for_increments()
        for slot in slots:
            is_open |= model.open_nodes(columns.at(positions(own, slot.space(self.trial_space))))
        return model.free_nodes(nodes, rows, is_open)

    def _scales(self, slots: tuple[Slot, ...]) -> list[float]:
        with shared_errors(self._layout.comm):
            return [evaluate_scale(slot.scale) for slot in slots]

    def _are_exact(self, multiples: Multiples | None) -> bool:
        if multiples is None:
            return False
        with shared_errors(self._layout.comm):
            are_exact = multiples.are_exact()
        return not anywhere(self._layout.comm, not are_exact)


class NonlocalTerm(SpliceTerm):
    """One whose rows lie in the region."""

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        comm = self._layout.comm
        if self.splice.conservative is not None or anywhere(
            comm, dirichlet.fixed[self._rows].any()
        ):
            return
        space = self.splice.refresh().space
        marks = space.nodes.with_ghosts(self._nodes())[space.cell_nodes]
        if anywhere(comm, (marks.any(axis=1) != marks.all(axis=1)).any()):
            raise ValueError(CLOSED)

    def warn_of_mistakes(self) -> None:
        self.splice.warn_if_empty()


class LocalTerm(SpliceTerm):
    """The wrapped flux, in the rows that no region hides."""

    @cached_property
    def _multiples(self) -> Multiples | None:
        """Those of the kernel's limit, if the model's own matrix of that could serve."""
        model, integrand = self.splice.model, whole_integrand(self._form)
        space, least = model.space, 2 * (model.space.degree - 1)
        is_exact = all(
            not metadata
            or (
                (metadata.keys() == {"quadrature_degree"} and not space.is_box)
                and metadata["quadrature_degree"] >= least
                and self.marker.V.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
            )
            for metadata in (integral.metadata() for integral in self._form.integrals())
        )
        is_own = self.is_whole and self.trial_space is self.marker.V and not model.weight.is_given
        if integrand is None or not (is_exact and is_own and model.has_own_rows):
            return None
        energy = bond_energy if model.kernel._has_bonds else diffusion_energy
        found = read_multiples(integrand, self._test, space.V, energy, model.probes())
        return found if found and len(found.slots) == 1 and not self._is_custom else None

    @property
    def _is_custom(self) -> bool:
        return bool(self._compiler.options.get("form_compiler_options"))

    @cached_property
    def _vector(self) -> LocalVector:
        return LocalVector(self._form, self.marker.V, **self._compiler.options)

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        model = self.splice.refresh()
        if self._multiples and self._are_exact(self._multiples):
            (scale,) = self._scales(self._multiples.slots)
            return [Part(model.forms.limit.rows(), scale, self._shown(), True)]
        return [Part(self._compiler.matrix(self._form).rows(), 1.0, self._shown(), True)]

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        return np.where(self._shown(), self._vector.values(), 0.0)
