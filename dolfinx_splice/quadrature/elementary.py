"""Logarithms and angles of packs, to rounding. LLVM would call the C library for each lane."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic

from ..arrays import Floats
from .codegen import INT64, broadcast, horner
from .jit import inline
from .simd import Pack, at_least, at_most, if_below, magnitude, rounded_product, with_sign


def fit_powers(
    f: Callable[[Floats], Floats], end: float, powers: Sequence[float]
) -> tuple[float, ...]:
    """The factors of these powers whose sum is nearest to f, between zero and ``end``."""
    x = np.sin(np.linspace(0.0, np.pi / 2, 200))
    factors = np.linalg.lstsq(np.power.outer(x, powers), f(end * x), rcond=1e-17)[0]
    return tuple((factors / np.power(end, powers)).tolist())


_TANGENT = math.sqrt(2) - 1  # of pi / 8
_ARCTAN = fit_powers(lambda s: np.arctan(s) / np.pi, _TANGENT, range(1, 20, 2))
_LOG = fit_powers(lambda s: 2 * np.arctanh(s), _TANGENT**2, range(1, 14, 2))


@intrinsic
def _split_exponent(_: Any, pack: Any) -> Any:
    """(m, k) for a positive m 2**k, where m lies within a factor of the root of two from one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.VectorType(INT64, pack.lanes)
        one, lowest, shifter, places = (
            kind([int(bits)] * pack.lanes)
            for bits in (*np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.int64), 52)
        )
        bits = builder.add(builder.bitcast(args[0], kind), one)
        biased = builder.lshr(builder.sub(bits, lowest), places)
        rest = builder.bitcast(builder.sub(bits, builder.shl(biased, places)), pack.vector)
        shifted = builder.bitcast(builder.or_(biased, shifter), pack.vector)
        exponent = builder.fsub(shifted, pack.vector([2.0**52 + 1023] * pack.lanes))
        return context.make_tuple(builder, signature.return_type, [rest, exponent])

    return types.UniTuple(pack, 2)(pack), generate


@intrinsic
def polynomial(_: Any, factors: Any, pack: Any) -> Any:
    """``polynomial(factors, x)``, from the constant term on. Even and odd terms run abreast."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [broadcast(builder, c, pack.lanes) for c in unpack_tuple(builder, args[0])]
        square = builder.fmul(args[1], args[1])
        even, odd = (horner(builder, terms[k::2], square) for k in (0, 1))
        return horner(builder, [even, odd], args[1])

    return pack(factors, pack), generate


@inline
def logarithm(x: Pack) -> Pack:
    """The natural one. It is finite at zero."""
    rest, exponent = _split_exponent(x)
    s = (rest - 1.0) / (rest + 1.0)
    return s * polynomial(_LOG, s * s) + rounded_product(exponent, math.log(2.0))


@inline
def inclination(x: Pack, y: Pack) -> Pack:
    """``arctan(y / x) / pi``. It is the same for (-x, -y), and zero at the origin."""
    width, height = magnitude(x), magnitude(y)
    low, high = at_most(width, height), at_least(at_least(width, height), 1e-300)
    limit = _TANGENT * high
    s = if_below(limit, low, low - high, low) / if_below(limit, low, low + high, high)
    angle = s * polynomial(_ARCTAN, s * s) + if_below(limit, low, 0.25, 0.0)
    # Adding zero clears the sign of a zero: a - a has the same one whichever way it is taken.
    return with_sign(if_below(width, height, 0.5 - angle, angle), x * y + 0.0)
