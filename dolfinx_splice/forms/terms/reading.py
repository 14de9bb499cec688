"""Read a UFL form as an ordinary form and nonlocal terms, after whatever UFL has done to it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from ...errors import MismatchError
from ...geometry.fields import same_element, same_space
from ..convolution import ConvolutionMarker
from ..expressions import (
    Expr,
    expand,
    is_linear_in,
    is_zero,
    nodes_of,
    rewrite,
    substitute,
    without,
)
from ..forms import SingleForm, unless_empty
from ..lowering import Link, lower_known, split_chains
from ..marks import (
    SpliceMarker,
    has_markers,
    has_tags,
    marked_operand,
    marker_of,
    whole_fields,
    with_marker,
)
from ..pairs import remove_tags
from .adjoint import TransposedTerm, WeightedTerm
from .base import Compiler, Term
from .convolution import ConvolutionTerm
from .convolved import Chain, ConvolvedTerm, PlainTerm
from .flux import FluxTerm
from .kernel import KernelTerm
from .spliced import LocalTerm, SpliceTerm


def _marks(integrand: Expr) -> list[Expr]:
    restricted = nodes_of(integrand, classes.PositiveRestricted)
    return [node for node in restricted if marked_operand(node) is not None]


def _note_increment(integral: ufl.Integral) -> ufl.Integral:
    """A derivative loses the value that u has outside, unless it is by the marked factor."""
    marker, integrand = marker_of(integral), integral.integrand()
    if not (isinstance(marker, SpliceMarker) and marker.splice.weight.has_value):
        return integral
    marked = {f for node in _marks(integrand) for f in nodes_of(node, classes.Coefficient)}
    by = [node.ufl_operands[1] for node in nodes_of(integrand, classes.CoefficientDerivative)]
    if any(marked.isdisjoint(nodes_of(variables, classes.Coefficient)) for variables in by):
        return with_marker(integral, replace(marker, is_increment=True), integrand)
    return integral


def _check_arity(integral: ufl.Integral, arguments: tuple[ufl.Argument, ...]) -> None:
    if nodes_of(integral.integrand(), classes.CoordinateDerivative):
        raise NotImplementedError("A nonlocal term has no derivative by the mesh's coordinates.")
    try:
        check_integrand_arity(integral.integrand(), arguments)
    except ArityMismatch as error:  # It is no Exception.
        raise ValueError(
            "Each term must be linear in each test and trial function of the form. To separate the "
            "bilinear terms from the linear ones, call ufl.system(form)."
        ) from error


def _share_rules(integrals: list[ufl.Integral]) -> list[ufl.Integral]:
    """Give the integrals on straight simplices the rule that their sum would get from DOLFINx."""
    degrees: dict[object, int] = defaultdict(int)

    def estimate(integral: ufl.Integral) -> int | None:
        marker, integrand = marker_of(integral), integral.integrand()
        if (
            integral.integral_type() != "cell"
            or len(integral.metadata()) > (marker is not None)
            or getattr(marker, "kind", "pairs" if marker else "") == "pairs"
            or not integral.ufl_domain().is_piecewise_linear_simplex_domain()
            or any(f.ufl_element().is_quadrature for f in nodes_of(integrand, classes.FormArgument))
        ):
            return None
        return int(estimate_total_polynomial_degree(integrand))

    own = [estimate(integral) for integral in integrals]
    for integral, degree in zip(integrals, own, strict=True):
        if degree is not None and getattr(marker_of(integral), "kind", "local") == "local":
            degrees[integral.subdomain_id()] = max(degrees[integral.subdomain_id()], degree)
    return [
        i
        if degree in (None, shared := degrees[i.subdomain_id()])
        else i.reconstruct(metadata=i.metadata() | {"quadrature_degree": shared})
        for i, degree in zip(integrals, own, strict=True)
    ]


def _marked_sources(integrand: Expr, V: fem.FunctionSpace) -> list[Expr]:
    """The functions and arguments that have taken the place of a splice's test function."""
    sources = {f: None for node in _marks(integrand) for f in nodes_of(node, classes.FormArgument)}
    is_sum = all(
        is_linear_in(node, sources.__contains__) and not nodes_of(node, classes.GeometricQuantity)
        for node in _marks(integrand)
    )
    fits = (
        same_space(f.ufl_function_space(), V)
        if isinstance(f, classes.Argument)
        else same_element(f.ufl_function_space(), V)
        for f in sources
    )
    if not (sources and is_sum and all(fits)):
        raise MismatchError(
            "A splice chooses its rows by dofs, so only functions of its test space can take the "
            "place of its test function, or their sums with constant factors."
        )
    return list(sources)


def _as_tested(integrand: Expr, source: Expr, sources: list[Expr], V: fem.FunctionSpace) -> Expr:
    """The terms of one marked source, with a test function for it and a trial one for any other."""
    others = [other for other in sources if other is not source]

    def change(node: Expr) -> Expr | None:
        if (operand := marked_operand(node)) is not None:
            return substitute(without(operand, others), {source: ufl.TestFunction(V)})
        if isinstance(node, classes.Argument):
            W = node.ufl_function_space()
            return ufl.TrialFunction(V if same_space(W, V) else W)
        return None

    return rewrite(integrand, change)


def _splice_term(
    marker: SpliceMarker, integrals: dict[str, list[ufl.Integral]], compiler: Compiler
) -> SpliceTerm:
    forms = {kind: ufl.Form(own) for kind, own in integrals.items()}
    if "local" in forms:
        return LocalTerm(marker, forms["local"], compiler)
    if "pairs" in forms:
        return KernelTerm(marker, forms["pairs"], compiler)
    return FluxTerm(marker, forms["flux"], forms.get("dilatation"), compiler)


def _splice_terms(integrals: list[ufl.Integral], rank: int, compiler: Compiler) -> list[Term]:
    groups: dict[Any, tuple[SpliceMarker, Expr, dict[str, list[ufl.Integral]]]] = {}
    for integral in integrals:
        marker, integrand = marker_of(integral), integral.integrand()
        assert isinstance(marker, SpliceMarker)
        if marker.kind == "pairs":
            integrand = remove_tags(integrand, marker.splice.weight.expression)
            if marker.splice.weight.has_value:  # UFL may have expanded a derivative already.
                fields = whole_fields(integrand)
                marker = replace(marker, is_increment=not fields)
                integrand = substitute(integrand, fields)
        sources = _marked_sources(integrand, marker.V)
        for source in sources:
            if rank == 2 and not isinstance(source, classes.Argument):
                raise NotImplementedError(
                    "A spliced form that was tested with a known function has no second "
                    "derivative, unless it is linear in both variables."
                )
            if not is_zero(own := _as_tested(integrand, source, sources, marker.V)):
                family = "flux" if marker.kind == "dilatation" else marker.kind
                key = (
                    family != "local",
                    family,
                    marker.splice,
                    marker.hidden_by,
                    source,
                    marker.is_increment,
                )
                by_kind = groups.setdefault(key, (marker, source, defaultdict(list)))[2]
                by_kind[marker.kind].append(with_marker(integral, None, own))
    terms: list[Term] = []
    for key in sorted(groups, key=lambda key: key[0]):  # The local terms come first.
        marker, source, by_kind = groups[key]
        term = _splice_term(marker, by_kind, compiler)
        if isinstance(source, classes.Argument):
            terms.append(TransposedTerm(term) if source.number() else term)
        else:
            terms.append(WeightedTerm(term, source))
    return terms


def _products(integrand: Expr) -> Iterator[tuple[Expr, Expr]]:
    """A convolution's integrand as pairs of a factor at x and one at y."""
    marks = _marks(integrand)
    nothing = {node: classes.Zero() for node in marks}
    for node in marks:
        yield marked_operand(node), substitute(integrand, nothing | {node: ufl.as_ufl(1.0)})
    yield ufl.as_ufl(1.0), substitute(integrand, nothing)  # UFL does not restrict a number.


def _read_convolved(form: ufl.Form, options: dict[str, Any]) -> tuple[None, list[Term]]:
    """The terms of a form that holds ``convolve``: an ordinary form for each pair of chains."""
    known: dict[Link, None] = {}
    groups: dict[tuple[Chain, Chain], list[ufl.Integral]] = defaultdict(list)
    for integral in expand(form).integrals():
        if not is_zero(integral.integrand()):
            _check_arity(integral, form.arguments())
        for tested, left in split_chains(lower_known(integral.integrand(), known), 0):
            for integrand, right in split_chains(tested, 1):
                groups[left, right].append(integral.reconstruct(integrand))
    result: list[Term] = []
    for chains, integrals in groups.items():
        plain, terms = read_terms(ufl.Form(integrals), options)
        terms = terms if plain is None else [PlainTerm(plain, Compiler(options)), *terms]
        result += [ConvolvedTerm(term, list(known), chains, form) for term in terms]
    return None, result


def read_terms(
    form: SingleForm | None, options: dict[str, Any]
) -> tuple[SingleForm | None, list[Term]]:
    """The ordinary part of a form, if it has one, and its other terms, compiled."""
    if not has_markers(form):
        return unless_empty(form), []
    assert form is not None
    form = ufl.Form(list(map(_note_increment, form.integrals())))
    if has_tags(form):
        return _read_convolved(form, options)
    compiler, arguments = Compiler(options), form.arguments()
    integrals = [i for i in expand(form).integrals() if not is_zero(i.integrand())]
    plain: list[ufl.Integral] = []
    spliced: list[ufl.Integral] = []
    terms: list[Term] = []
    for integral in _share_rules(integrals):
        marker = marker_of(integral)
        _check_arity(integral, arguments)
        if isinstance(marker, ConvolutionMarker):
            pairs = _products(integral.integrand())
            terms += [ConvolutionTerm(marker, x, y, compiler) for x, y in pairs if not is_zero(y)]
        else:
            (plain if marker is None else spliced).append(integral)
    return ufl.Form(plain) if plain else None, _splice_terms(
        spliced, len(arguments), compiler
    ) + terms
