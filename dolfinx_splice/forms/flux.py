"""Split a wrapped form into the rest and its *flux*: what multiplies ``grad(v)``."""

from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices

from .expressions import Expr, expand, is_linear_in, is_zero, nodes_of, rewrite, substitute, without
from .marks import mark
from .material import Material, Probes
from .operands import Field, fields_like


class FluxIntegral(NamedTuple):
    """An integral of the wrapped form, with the expanded flux term of its integrand."""

    whole: ufl.Integral
    integrand: Expr


def mark_test_function(integrand: Expr, test: Field) -> Expr:
    """An expanded integrand, with the test function and its derivatives marked."""

    def change(node: Expr) -> Expr | None:
        inner = node
        while isinstance(inner, classes.Grad):
            inner = inner.ufl_operands[0]
        return mark(node) if inner == test.source else None

    return rewrite(integrand, change)


def _refuse_second_derivatives(integrand: Expr, test: Field) -> None:
    derivatives = classes.CompoundDerivative
    for outer in nodes_of(integrand, derivatives):
        if any(
            test.source in nodes_of(inner, classes.Argument)
            for inner in nodes_of(outer.ufl_operands[0], derivatives)
        ):
            raise ValueError(
                "The wrapped form holds second derivatives of the test function, which have no "
                "nonlocal meaning. Add such terms outside splice(...), or write the problem with "
                "two fields."
            )


def split_flux(integral: ufl.Integral, test: Field) -> tuple[Expr, Expr]:
    """The flux term of an integral, and the rest. Only cells have a flux."""
    integrand, gradient = expand(integral.integrand()), classes.Grad(test.source)
    _refuse_second_derivatives(integral.integrand(), test)
    _refuse_second_derivatives(integrand, test)
    if integral.integral_type() != "cell" or gradient not in nodes_of(integrand, classes.Grad):
        return classes.Zero(), integrand
    tests = [v for v in nodes_of(integrand, classes.Argument) if v.number() == 0]
    if not is_linear_in(integrand, tests.__contains__):
        raise ValueError("The wrapped form must be linear in the test function and its gradient.")
    own, others = test.split_gradient()
    flux = without(integrand, [v for v in tests if v != test.source])
    flux = substitute(flux, {gradient: own, test.source: classes.Zero(test.source.ufl_shape)})
    rest = substitute(integrand, {gradient: others})
    if not is_zero(others):  # Only fixed indices show which of the two holds a term.
        flux, rest = (classes.Zero() if is_zero(expand_indices(e)) else e for e in (flux, rest))
    return flux, rest


def by_subdomain(fluxes: list[FluxIntegral]) -> list[FluxIntegral]:
    """The sum of the fluxes of each subdomain, with the measure of the first."""
    sums: dict[object, FluxIntegral] = {}
    for whole, integrand in fluxes:
        known = sums.get(whole.subdomain_id(), FluxIntegral(whole, classes.Zero()))
        sums[whole.subdomain_id()] = known._replace(integrand=known.integrand + integrand)
    return list(sums.values())


def differentiated_fields(integrand: Expr, own: fem.FunctionSpace) -> list[tuple]:
    """The slots and fields with the element of ``own`` whose gradient an integrand holds."""
    found = []
    for gradient in nodes_of(integrand, classes.Grad):
        source = gradient.ufl_operands[0]
        is_test = isinstance(source, classes.Argument) and source.number() == 0
        if isinstance(source, classes.FormArgument) and not is_test:
            found += fields_like(source, own)
    if all(field.is_whole for _, field in found):
        return found
    scalars = nodes_of(expand_indices(integrand), classes.Indexed)
    return [(slot, field) for slot, field in found if any(map(field.is_derivative, scalars))]


def dilatation_term(integrand: Expr, test: Field, own: fem.FunctionSpace, probes: Probes) -> Expr:
    """``2 m div u div v``, where bonds carry the part m of the material, as in ``docs/method.md``.

    They carry nothing of a material that is not isotropic and linear.
    """
    total = classes.Zero()
    for _, field in differentiated_fields(integrand, own):
        material = Material(integrand, test, field, probes)
        if not nodes_of(material.sample(), classes.Argument):
            modulus = material.bond_modulus()
            total += 0.0 if modulus is None else 2 * modulus * field.divergence()
    return total * test.divergence()
