"""Which segments share a vertex, and which pairs of them may take their mean from fluxes."""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Bools, Floats, Ints
from ....simd.jit import entry
from ...loops.tables import Table, table_noise
from .. import calibration
from .groups import GROUP, Facets, by_group
from .orders import ErrorModel, partners

#: The rows of the traits: the centre and the half edge have two each.
CENTRE, HALF_EDGE, RADIUS, INVERSE_BUDGET, SMOOTH, FLOOR = (GROUP * k for k in (0, 2, 4, 5, 6, 7))

_LARGEST = 0.1  # radius, up to which the table holds all points of a pair in reach


class Vertices(NamedTuple):
    """What the loop in ``fluxes.py`` reads.

    Of two segments' limits, the larger of each kind counts. Two segments at a distance r qualify if
    the sine of their angle exceeds ``INVERSE_BUDGET * (SMOOTH / r**8 + FLOOR)``.

    Attributes:
        takes_part: Whether a group has a facet that can qualify.
        ends: Shape (facet, 2): either end among the ends in the facets' frames.
        traits: Shape (group, row, facet).
    """

    takes_part: Bools
    ends: Ints
    traits: Floats


@entry
def _number_points(bits: Ints, guesses: Ints, numbers: Ints) -> None:
    """Number each point as an earlier one with the same bits, if a hash table still knows one."""
    for k in range(len(bits)):
        mixed = (bits[k, 0] * 0x1E3779B97F4A7C15 + bits[k, 1]) * 0x2545F4914F6CDD1D
        place = ((mixed ^ (mixed >> 31)) * 0x1E3779B97F4A7C15 >> 48) & (len(guesses) - 1)
        other = guesses[place]
        is_known = (bits[other, 0] == bits[k, 0]) & (bits[other, 1] == bits[k, 1])
        guesses[place] = numbers[k] = other if is_known else k


def _limits(facets: Facets, model: ErrorModel, table: Table) -> Floats:
    """The last four traits. The errors are those of a Gauss rule, over the sine."""
    radii, (sizes, budgets) = facets.radii, facets.classes
    octaves = np.floor(2 * np.log2(6 * radii)).astype(int) - round(math.log2(table.floor))
    amplitudes = table.amplitude[0].take(octaves, mode="clip")
    _, ends, jumps, slopes = model.roughness.T
    jumps = jumps + np.outer(4 * radii, slopes)
    sharers = np.vectorize(partners)(np.append(ends, 1.0) / radii[:, None], 2)
    in_sight = ends > (calibration.FLUX_NEAREST - 2) * radii[:, None]
    rough = (sharers[:, :-1] * jumps * in_sight).max(axis=1, initial=0.0) * radii**4
    floors = (
        calibration.FLUX_JUMP_ERROR * rough
        + calibration.FLUX_TABLE_ERROR * table_noise(table) * sharers[:, -1] / radii
    )

    inverse_budgets, smooth = (
        1 / facets.budgets[budgets],
        calibration.FLUX_SINGULAR_ERROR * amplitudes / facets.size_factors,
    )
    smooth = (
        np.maximum(smooth[sizes], calibration.FLUX_NEAREST**8 / inverse_budgets) * (radii**8)[sizes]
    )
    floors = np.where(radii > _LARGEST, np.inf, floors / facets.size_factors)[sizes]
    return np.array(
        [
            facets.spokes[0],
            inverse_budgets,
            smooth,
            np.where(inverse_budgets * floors > calibration.FLUX_STEEPEST, np.inf, floors),
        ]
    )


def find_vertices(facets: Facets, model: ErrorModel, table: Table, use_fluxes: bool) -> Vertices:
    """Prepare the loop. Without ``use_fluxes``, no group takes part."""
    if not use_fluxes:
        nothing = np.zeros(len(facets.group_boxes), dtype=bool)
        return Vertices(nothing, np.zeros((0, 2), dtype=np.uint32), np.zeros((0, 0, 0)))
    limits = _limits(facets, model, table)
    ends = np.empty((len(facets.frames), 2), dtype=np.uint32)
    bits = facets.frames.reshape(-1, 2).view(np.int64)
    _number_points(bits, np.zeros(1 << 16, dtype=np.uint32), ends.ravel())
    half_edges = (facets.frames[:, 2:] - facets.frames[:, :2]).T / 2
    takes_part = np.isfinite(limits[-1]).reshape(-1, GROUP).any(axis=1)
    return Vertices(takes_part, ends, by_group(facets.centres[:2], half_edges, limits))
