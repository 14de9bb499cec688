"""The table and the rules in single precision, for pairs of triangles whose budget bears that.

A vector then holds twice as many values, and a look-up reads a line of 8 bytes for a cubic of 32.
"""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats
from ....simd.jit import inline
from ....simd.packs import Pack, at_least, below
from ...loops.tables import Table
from .. import calibration
from .rules import SimplexRules

_BITS = 9  # 512 lines to the octave, so that those in use stay in the first cache
_KNOTS = 0.5 + np.array([-1, 0, 1]) / math.sqrt(12)  # Through the outer two, a line has no bias.
_RANGE = 1e25  # Between it and its inverse, no sum overflows or turns denormal.


class Float32Tables(NamedTuple):
    """What stands in for the doubles.

    Attributes:
        table: It has lines in place of cubics. Its amplitude is their largest error from that
            octave outwards, in the units of the potential.
        scale: The factor from its values to the potential.
        points: Those of ``SimplexRules``.
    """

    table: Table
    scale: float
    points: Floats


def create_float32_tables(table: Table, rules: SimplexRules) -> Float32Tables:
    """Fit lines to the table's cubics, and round them and the rules."""
    low, octaves = round(math.log2(table.floor)), table.cubics.shape[1] >> (52 - table.shift)
    intervals = ((1023 + low) << _BITS) + np.arange((octaves << _BITS) + 1)
    edges = (intervals << (52 - _BITS)).view(float)
    x = edges[:-1] + np.outer(_KNOTS, np.diff(edges))
    rows = (x.view(np.int64) >> table.shift) - table.first
    a, b, c, d = np.moveaxis(table.cubics.take(rows, axis=1), -1, 0)
    left, middle, right = (a + x * (b + x * (c + x * d))).transpose(1, 0, 2)
    slopes = (right - left) / (x[2] - x[0])

    sizes = np.abs(middle) + np.abs(slopes) * x[1]
    scale = float(sizes[0, (-low - 2) << _BITS :].max()) or 1.0  # beyond half the horizon
    lines = np.clip(np.stack([left - slopes * x[0], slopes], axis=-1) / scale, -_RANGE, _RANGE)
    lines[np.abs(lines) < 1 / _RANGE] = 0.0

    errors = (
        calibration.FLOAT32_ROUNDING * sizes
        + calibration.FLOAT32_BEND * np.abs((left + right) / 2 - middle)
        + scale / _RANGE
    )
    errors[(np.abs(lines) == _RANGE).any(axis=-1)] = np.inf
    errors = errors.reshape(len(errors), octaves, -1).max(axis=2)
    errors = np.maximum.accumulate(errors[:, ::-1], axis=1)[:, ::-1].copy()
    rounded = Table(lines.astype(np.float32), (127 + low) << _BITS, 23 - _BITS, table.floor, errors)
    return Float32Tables(rounded, scale, rules.points.astype(np.float32))


@inline
def allows_float32(error: Pack, gap: Pack, distance: Pack, radius: Pack, budget: Pack) -> int:
    """A bit for each pair that does, given the amplitude of their table at its effective gap.

    A squared distance is rounded like its largest term, which counts the more, the smaller it is.
    But few of a close pair's distances are as small as its gap, and few pairs are close.
    """
    error = (
        error
        * (distance * distance + radius * radius)
        * at_least(radius, calibration.FLOAT32_SMALL_RADIUS)
    )
    return below(error, budget * (gap * gap + calibration.FLOAT32_CLOSE * radius * radius) * radius)
