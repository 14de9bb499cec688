"""Splice a *model of pairs*: one whose rows are the kernel's own, with a factor on each pair.

A ``weight``, a variable order, a free or opaque exterior and P0 make such a model. It has no
potential K to average a flux with. So its rows act on the fields whose gradients the wrapped form
holds, and the material becomes the weight.
"""

from typing import NamedTuple

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem
from ufl import classes

from ..errors import MismatchError
from .expressions import (
    Expr,
    components,
    expand,
    is_linear_in,
    is_zero,
    literal,
    nodes_of,
    reshape,
    rewrite,
    substitute,
)
from .flux import FluxIntegral, by_subdomain, split_flux
from .marks import SpliceMarker, marker_of
from .material import Material, Probes, bond_energy, diffusion_energy
from .operands import Entry, Field, combination, find_slot

_GRADIENTS = classes.Grad | classes.NablaGrad | classes.Div | classes.NablaDiv
CONTRADICTION = (
    "The wrapped form contradicts its weight{}. It must be the weight times the kernel's local "
    "limit. Leave out weight, since splice reads the material from the form, or pass "
    "check_local_limit=False if the two models differ on purpose."
)


class Operands(NamedTuple):
    """The sums of fields that a form differentiates, and its flux in terms of stand-ins for them.

    Attributes:
        sums: Those sums, by their stand-ins.
    """

    sums: dict[Expr, Expr]
    fluxes: list[FluxIntegral]


def read_operands(integrals: list[ufl.Integral], test: Field, own: fem.FunctionSpace) -> Operands:
    """Those of unexpanded integrals, for a region on a field with the element of ``own``."""
    stand_ins: dict[tuple[Entry, ...], Expr] = {}
    # UFL would drop the gradient of a stand-in that is constant in each cell.
    kind = element("Lagrange", own.mesh.basix_cell(), 1, shape=tuple(own.value_shape))
    smooth = ufl.FunctionSpace(own.mesh.ufl_domain(), kind)

    def stand_in(scalar: Expr) -> Expr:
        entries = combination(scalar) or ()
        if any(isinstance(e.source, classes.Argument) and e.source.number() == 0 for e in entries):
            return scalar
        for k in range(min([test.size, *(e.component + 1 for e in entries)]) if entries else 0):
            first = tuple(entry._replace(component=entry.component - k) for entry in entries)
            if all(find_slot(entry, own) for entry in first):
                return components(stand_ins.setdefault(first, ufl.Coefficient(smooth)))[k]
        return scalar

    def change(node: Expr) -> Expr | None:
        if not isinstance(node, _GRADIENTS) or node.ufl_operands[0].ufl_free_indices:
            return None
        old = components(node.ufl_operands[0])
        new = [stand_in(scalar) for scalar in old]
        if all(a is b for a, b in zip(old, new, strict=True)):
            return None
        return type(node)(reshape(new, node.ufl_operands[0].ufl_shape))

    fluxes = by_subdomain(
        [
            FluxIntegral(i, split_flux(i.reconstruct(rewrite(i.integrand(), change)), test)[0])
            for i in integrals
        ]
    )
    used = {f for flux in fluxes for f in nodes_of(flux.integrand, classes.Coefficient)}
    sums = {
        function: reshape(
            [
                sum(e.scale * components(e.source)[e.component + k] for e in entries)
                for k in range(test.size)
            ],
            function.ufl_shape,
        )
        for entries, function in stand_ins.items()
        if function in used
    }
    return Operands(sums, fluxes)


def _indicator(integral: ufl.Integral, mesh: object) -> Expr:
    """That of the cells that an integral covers."""
    tags, data = integral.subdomain_id(), integral.subdomain_data()
    if tags == "everywhere":
        return ufl.as_ufl(1.0)
    if data is None:
        raise ValueError(f"The integral over subdomain {tags} has no subdomain_data.")
    indicator = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    for tag in np.ravel(tags):
        cells = data.find(tag) if hasattr(data, "find") else dict(data).get(tag, [])
        indicator.x.array[indicator.function_space.dofmap.list[cells, 0]] = 1.0
    return indicator


class PairMaterials:
    """The material of each operand in each subdomain."""

    def __init__(
        self, operands: Operands, test: Field, mesh: object, probes: Probes, bonds: bool
    ) -> None:
        self._operands, self._test, self._probes, self._bonds = operands, test, probes, bonds
        self._energy = bond_energy if bonds else diffusion_energy
        self.indicators = [_indicator(flux.whole, mesh) for flux in operands.fluxes]
        self._gradients = [classes.Grad(function) for function in operands.sums]
        self._is_linear = all(
            is_linear_in(flux.integrand, self._gradients.__contains__) for flux in operands.fluxes
        )

    def _materials(self, function: Expr) -> list[Material]:
        field = Field(function, 0, self._test.size)
        fluxes = self._operands.fluxes
        return [Material(flux.integrand, self._test, field, self._probes) for flux in fluxes]

    def over_limit(self) -> Expr:
        """A vector of ratios to the kernel's limit. If the form matches a weight, each is that."""
        size, ratios = self._test.size, []
        for function in self._operands.sums:
            for a in (self._probes.unit(size), self._probes.random(size) - self._probes.unit(size)):
                energies = (material.energy(a, a) for material in self._materials(function))
                total = sum(e * i for e, i in zip(energies, self.indicators, strict=True))
                ratios.append(total / self._energy(a, a))
        if not (ratios and self._is_linear) or any(nodes_of(r, classes.Argument) for r in ratios):
            raise ValueError(CONTRADICTION.format(", since its flux is not linear in a gradient"))
        return ufl.as_vector(ratios)

    def _modulus(self, material: Material) -> Expr:
        sample = material.sample()
        if is_zero(sample) or nodes_of(sample, classes.Argument):
            return classes.Zero()
        modulus = None
        if not set(self._gradients) & set(nodes_of(sample, classes.Grad)):
            modulus = material.bond_modulus() if self._bonds else material.least_conductivity()
        if modulus is None:
            raise MismatchError(
                "A free or opaque exterior and a variable order need a flux that is linear in the "
                "gradient, and bonds there an isotropic material. For any other, keep the default "
                "exterior. With conservative=True, the region may then touch any boundary."
            )
        return modulus

    def moduli(self) -> dict[Expr, list[Expr]]:
        """By stand-in and subdomain, the largest multiple of the limit that the material holds."""
        sums = self._operands.sums
        return {f: [self._modulus(material) for material in self._materials(f)] for f in sums}

    def leave_nothing(self, moduli: dict[Expr, list[Expr]]) -> bool:
        """Whether those multiples are the whole flux."""
        return self._is_linear and all(
            material.is_sum_of([(modulus, self._energy)])
            for function, own in moduli.items()
            for material, modulus in zip(self._materials(function), own, strict=True)
        )


def limit_integrand(operand: Expr, test: Field, bonds: bool) -> Expr:
    """The kernel's local limit, expanded."""
    gradient = ufl.grad(operand)
    if bonds:
        gradient += gradient.T + ufl.div(operand) * ufl.Identity(test.size)
    return expand(ufl.inner(gradient, reshape(test.derivatives(), gradient.ufl_shape)))


def _weight_inputs(weight: Expr | None) -> list[Expr]:
    return [] if weight is None else nodes_of(weight, fem.Function | fem.Constant)


def weight_tags(weight: Expr | None) -> Expr:
    """A factor that counts as one, and shows if UFL has changed what the weight reads."""
    tags = ufl.as_ufl(1.0)
    for source in _weight_inputs(weight):
        tags *= components(source("-"))[0]
    return tags


def remove_tags(integrand: Expr, weight: Expr | None) -> Expr:
    """The integrand without ``weight_tags``, if those are still as they were."""
    tags = nodes_of(integrand, classes.NegativeRestricted)
    if tags and {tag.ufl_operands[0] for tag in tags} != set(_weight_inputs(weight)):
        raise MismatchError(
            "The rows of a weight cannot follow ufl.derivative or ufl.replace of what that weight "
            "reads. Under a free or opaque exterior, the material is such a weight. Write the "
            "material in the wrapped form alone, and keep the default exterior."
        )
    return substitute(integrand, {tag: literal(np.ones(tag.ufl_shape)) for tag in tags})


def without_weight_tags(form: ufl.Form) -> ufl.Form:
    """The form, with each weight held fixed under UFL's operations."""
    integrals = []
    for integral in form.integrals():
        marker, integrand = marker_of(integral), integral.integrand()
        if isinstance(marker, SpliceMarker) and marker.kind == "pairs":
            integrand = remove_tags(expand(integrand), marker.splice.weight.expression)
        integrals.append(integral.reconstruct(integrand))
    return ufl.Form(integrals)
