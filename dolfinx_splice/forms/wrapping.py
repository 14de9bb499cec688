"""Turn the form that ``splice`` wraps into marked integrals."""

from dataclasses import replace

import ufl
from dolfinx import fem
from ufl import classes

from ..backends.checks import check_pairing
from ..backends.weight import Weight
from ..errors import MismatchError
from ..geometry.fields import same_space
from ..la.collective import shared_errors, warn
from .expressions import Expr, components, evaluate_scale, expand, is_constant, is_zero, nodes_of
from .flux import FluxIntegral, by_subdomain, dilatation_term, mark_test_function, split_flux
from .forms import arguments_of
from .marks import SpliceMarker, as_whole, mark, marker_of, unmarked, with_marker
from .material import Multiples, bond_energy, diffusion_energy, read_multiples
from .operands import Field, field_at
from .pairs import PairMaterials, limit_integrand, read_operands, weight_tags
from .state import Splice

_MATCH = 0.01  # by which a form may differ from the limit of a kernel of a stated size
ONLY_CONSTANT = (
    "Under an infinite horizon the material must be a constant scalar, since the kernel has no "
    "local limit to average a flux with. Give it a finite horizon, or pass a weight that matches."
)
_NO_LIMIT = (
    "A TwoPointKernel has no local limit to average a form's flux with. Write splice(None, kernel, "
    "region), or pass check_local_limit=False to let its rows replace the form in the region."
)
_NO_GRADIENT = "The wrapped form does not hold the gradient of the region's test function"


class Wrapper:
    """Collects the integrals of one spliced form.

    Args:
        given: The integrals of the wrapped form.
        test: The field of its test function that the region lies on.
    """

    def __init__(self, given: list[ufl.Integral], test: Field, state: Splice) -> None:
        self._test, self._state, self._V = test, state, test.source.ufl_function_space()
        self._own, self._bonds = state.region.space, state.kernel._has_bonds
        self._probes = state.model.probes()
        self.integrals: list[ufl.Integral] = []
        self._plain = [integral for integral in given if marker_of(integral) is None]
        self._inner: list[ufl.Integral] = []  # the local model of the splices that are wrapped
        self._is_nested = self._has_convolution = False
        self._twins: dict[Splice, Splice] = {}
        for integral in given:
            if marker_of(integral) is not None:
                self._keep_nested(integral)

    def _keep_nested(self, integral: ufl.Integral) -> None:
        marker, outer = marker_of(integral), self._state
        self._has_convolution |= not isinstance(marker, SpliceMarker)
        if isinstance(marker, SpliceMarker) and self._shares_field(marker):
            self._is_nested = True
            if marker.kind == "local":
                self._inner.append(unmarked(integral))
            if not outer.conservative:
                marker = replace(marker, hidden_by=(*marker.hidden_by, outer.region))
            elif marker.splice.conservative:
                if marker.splice not in self._twins:
                    self._twins[marker.splice] = marker.splice.inside(outer.region)
                marker = replace(marker, splice=self._twins[marker.splice])
            else:
                raise MismatchError(
                    "The conservative coupling cannot wrap a row splice. Make the inner splice "
                    "conservative too, or leave out conservative=True."
                )
            integral = with_marker(integral, marker, integral.integrand())
        self.integrals.append(integral)

    def _shares_field(self, marker: SpliceMarker) -> bool:
        paths = (state.region.function_space.component() for state in (marker.splice, self._state))
        return same_space(marker.V, self._V) and all(a == b for a, b in zip(*paths, strict=False))

    def _add(
        self, kind: str | None, like: ufl.Integral, integrand: Expr, state: Splice | None = None
    ) -> None:
        """Add an integral with the measure of another. Without a ``kind`` it is an ordinary one."""
        if is_zero(integrand):
            return
        state, marker = state or self._state, None
        if kind is not None:
            hidden_by = (state.region,) * (kind == "local" and not state.conservative)
            marker = SpliceMarker(kind, state, self._V, hidden_by)  # type: ignore[arg-type]
            if kind != "pairs":
                integrand = mark_test_function(integrand, self._test)
        self.integrals.append(with_marker(like, marker, integrand))

    def _add_pairs(self, operand: Expr, state: Splice | None = None) -> None:
        """Add the kernel's own rows."""
        if self._state.weight.has_value:
            operand = as_whole(operand)
        values = components(mark(self._test.source))[self._test.components]
        product = sum(a * b for a, b in zip(components(operand), values, strict=True))
        integrand = weight_tags((state or self._state).weight.expression) * product
        self._add("pairs", (integrand * ufl.dx(self._V.mesh)).integrals()[0], integrand, state)

    def _trial_field(self) -> Expr:
        """The region's own field of the trial function."""
        arguments = [u for i in self._plain for u in nodes_of(i.integrand(), classes.Argument)]
        if arguments and not any(u.number() == 1 for u in arguments):
            raise ValueError(
                f"{_NO_GRADIENT} and of one field, as a bilinear form or a residual does. On P0, "
                "splice the bilinear form or None, and take form.action(w)."
            )
        trial = ufl.TrialFunction(self._V, self._test.source.part())
        return field_at(trial, self._state.region.function_space).value(self._own.value_shape)

    def _split(self) -> list[FluxIntegral]:
        """Add all but the flux as it is. Returns the flux of the integrals that had no marker."""
        fluxes = []
        for integral in self._plain:
            flux, rest = split_flux(integral, self._test)
            self._add(None, integral, integral.integrand() if is_zero(flux) else rest)
            fluxes += [] if is_zero(flux) else [FluxIntegral(integral, flux)]
        return fluxes

    def replace_whole_form(self) -> None:
        """Let the kernel's rows take the place of all the form's terms in the region."""
        if self._has_convolution:
            raise MismatchError("The kernel cannot replace a convolution. Add that term outside.")
        for integral in self._plain:
            integrand = expand(integral.integrand())
            tests = [v for v in nodes_of(integrand, classes.Argument) if v.number() == 0]
            if any(v != self._test.source for v in tests):
                raise MismatchError("With check_local_limit=False, splice one block at a time.")
            self._add("local", integral, integrand)
        operands = list(
            read_operands(self._plain + self._inner, self._test, self._own).sums.values()
        )
        unknown = [operand for operand in operands if nodes_of(operand, classes.Argument)]
        if len(unknown or operands) > 1:
            raise ValueError(
                "With check_local_limit=False, the form must hold the gradient of just one field, "
                "or of one sum of fields with constant factors. Write one splice for each."
            )
        self._add_pairs((unknown or operands or [self._trial_field()])[0])

    def read_material(self) -> None:
        """Make the form's flux nonlocal in the region, in the way that the model allows."""
        state, fresh = self._state, self._split()
        inner = [FluxIntegral(i, split_flux(i, self._test)[0]) for i in self._inner]
        fluxes = fresh + [flux for flux in inner if not is_zero(flux.integrand)]
        if not fluxes:
            return self._without_flux()
        if state.model.assembler.jumps is not None:
            raise MismatchError(_NO_LIMIT)
        if not state.weight.is_given:
            if state.model.is_unbounded and not self._multiples(fluxes):
                raise MismatchError(ONLY_CONSTANT)
            if state.model.acts_on_flux:
                return self._average(fresh, fluxes)
        if state.model.space.degree == 0:  # Its gradients only say what the material is.
            fresh = []
        check_pairing(self._own, state.kernel)
        operands = read_operands([flux.whole for flux in fluxes], self._test, self._own)
        materials = PairMaterials(operands, self._test, self._V.mesh, self._probes, self._bonds)
        if not state.weight.is_given:
            return self._weigh(fresh, operands.sums, operands.fluxes, materials, self._size(fluxes))
        state.expect_weight(materials.over_limit())
        for whole, flux in fresh:
            self._add("local", whole, flux)
        return self._add_pairs(sum(operands.sums.values()))

    def _without_flux(self) -> None:
        is_empty = all(is_zero(expand(integral.integrand())) for integral in self._plain)
        if is_empty or self._is_nested or self._state.model.space.degree == 0:
            check_pairing(self._own, self._state.kernel)
            self._add_pairs(self._trial_field())
        else:
            self._trial_field()
            warn(self._V.mesh.comm, f"{_NO_GRADIENT}, so all of it stays local.")

    def _multiples(self, fluxes: list[FluxIntegral]) -> Multiples | None:
        """The flux as constant multiples of the kernel's limit, if it is that now."""
        (whole, integrand), *others = by_subdomain(fluxes)
        if others or whole.subdomain_id() != "everywhere" or not self._state.model.has_own_rows:
            return None
        energy = bond_energy if self._bonds else diffusion_energy
        multiples = read_multiples(integrand, self._test, self._own, energy, self._probes)
        with shared_errors(self._V.mesh.comm):
            return multiples if multiples and multiples.are_exact() else None

    def _size(self, fluxes: list[FluxIntegral]) -> float:
        """The form's factor if that just repeats the size of a kernel that has its own, else 1."""
        limit = self._state.model.limit_factor
        if abs(limit - 1) < _MATCH:
            return 1.0
        multiples = self._multiples(fluxes)
        factor = sum(evaluate_scale(slot.scale) for slot in multiples.slots) if multiples else 0.0
        if abs(factor / limit - 1) < _MATCH:
            return factor
        if self._state.conservative:
            raise MismatchError(
                f"This kernel tends to {limit:.6g} times the Laplacian, and the conservative "
                "coupling can only soften its limit. Normalise the kernel, or wrap just that "
                "multiple of the Laplacian."
            )
        return 1.0

    def _average(self, fresh: list[FluxIntegral], fluxes: list[FluxIntegral]) -> None:
        size = self._size(fluxes)
        for whole, flux in fresh:
            self._add("local", whole, flux)
        for whole, flux in fluxes:
            self._add("flux", whole, flux / size)
        for whole, flux in by_subdomain(fluxes) if self._bonds else ():
            self._add(
                "dilatation", whole, dilatation_term(flux, self._test, self._own, self._probes)
            )

    def _weigh(
        self,
        fresh: list[FluxIntegral],
        sums: dict[Expr, Expr],
        subdomains: list[FluxIntegral],
        materials: PairMaterials,
        size: float,
    ) -> None:
        """Give the pairs the largest multiple of the kernel's limit, and keep the rest local."""
        moduli = materials.moduli()
        is_all = materials.leave_nothing(moduli)
        if not is_all and (self._inner or self._state.model.space.degree == 0):
            raise MismatchError(
                "On P0, and around another splice, a model of pairs needs a flux that is a "
                "multiple of the kernel's local limit. Use P1, or make this splice the inner one."
            )
        for whole, flux in fresh:
            self._add("local" if is_all else None, whole, flux)
        for function, own in moduli.items():
            operand = sums[function]
            for (whole, _), modulus in zip(subdomains, own, strict=True) if not is_all else ():
                carried = expand(modulus) * limit_integrand(operand, self._test, self._bonds)
                self._add("local", whole, carried)
                self._add(None, whole, -carried)
            weight = sum(m * i for m, i in zip(own, materials.indicators, strict=True))
            if is_constant(weight):
                if not is_zero(weight):
                    self._add_pairs(weight / size * operand)
            else:
                exterior = self._state.weight.given_exterior
                self._add_pairs(
                    operand, self._state.weighted(Weight(self._V.mesh, exterior, weight))
                )


def find_test_field(form: ufl.Form | None, field: fem.FunctionSpace, is_whole: bool) -> Field:
    """The part of the form's test function that lies in a region's space or sub-space."""
    tests = [v for v in arguments_of(form) if v.number() == 0] if form is not None else []
    if form is not None and not tests and not expand(form).empty():
        raise ValueError("splice needs a bilinear form or a residual, not a functional.")
    spaces = [v.ufl_function_space() for v in tests or [ufl.TestFunction(field)]]
    if is_whole:
        if any(V.ufl_element().is_mixed for V in spaces) and len(spaces) == 1:
            raise ValueError(
                "The form is on a mixed space W, so the region must be on the test function's "
                "sub-space: NonlocalRegion(W.sub(i), marker)."
            )
        found = [V._cpp_object is field._cpp_object for V in spaces]
        found = found if any(found) else [same_space(V, field) for V in spaces]
    else:
        found = [V is not field and V._cpp_object.contains(field._cpp_object) for V in spaces]
    if sum(found) != 1:
        raise ValueError(
            "The form and the region belong to different function spaces. Create the region, the "
            "trial function and the test function from the same space."
        )
    return field_at(tests[found.index(True)] if tests else ufl.TestFunction(field), field)
