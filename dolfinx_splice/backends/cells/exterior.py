"""A weight or an order of two points, where the second point lies beyond the mesh.

The zero exterior's share of a row is a sum of fluxes through the boundary's facets. Each flux is
the kernel's integral over the shadow of its facet: the points behind it, as seen from the cell.
So a pair of a cell and a facet can have one weight and one order, and these must hold in the
whole shadow.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...geometry.boundary import cells_near, fetch_boundary_facets
from ...geometry.loops.neighbours import pairs_in_reach
from ...geometry.loops.search import bounding_boxes
from ...geometry.space import Space
from ...kernels.pairs import describe_pair
from ...la.collective import anywhere, shared_errors
from ...progress import progress_bar
from .. import tolerance
from .interactions import Interactions, digest, evaluate_at

_BEHIND = 1.001  # times its distance, at which a point counts as just behind a facet
_DEPTHS = 0.03, 0.17, 0.31, 0.46, 0.62, 0.79, 0.99  # shares of a shadow's length
_FARTHEST = 1e3  # diameters of the mesh, up to which an infinite shadow is sampled


class ExteriorScan(NamedTuple):
    """By owned cell, what its pairs with the exterior have.

    Attributes:
        lowest: The least weight, or infinity if the cell's horizon stays in the mesh.
        highest: The largest one.
        digests: A number that changes with any of the weights and orders, or zero.
        is_reached: Whether the horizon of any rank's cell leaves the mesh.
    """

    lowest: Floats
    highest: Floats
    digests: Ints
    is_reached: bool


def behind(x: Floats, centres: Floats) -> Floats:
    """The points just behind the facets with these centres, as seen from x."""
    return x + _BEHIND * (centres - x)


def _read_shadows(
    interactions: Interactions, x: Floats, corners: Floats, horizon: float, unit: float, tol: float
) -> tuple[Floats, Floats | None]:
    """The weight and the order of each pair of a point and a facet, if they are uniform."""
    centres = corners.mean(axis=0)
    first = behind(x, centres)
    weights, orders = evaluate_at(interactions, x, first)
    for k, depth in enumerate(_DEPTHS):
        ray = behind(x, 0.2 * centres + 0.8 * corners[k % len(corners)]) - x
        ratios = np.maximum(min(horizon, _FARTHEST * unit) / np.linalg.norm(ray, axis=0), 1.0)
        y = x + ray * (ratios**depth if math.isinf(horizon) else 1 + depth * (ratios - 1))
        y = np.where(ratios > 1, y, first)
        there = evaluate_at(interactions, x, y)
        name, values = "weight", (weights, there[0])
        differs = np.abs(np.subtract(*values)) > tolerance.EXTERIOR_WEIGHT * tol * np.maximum(
            *values
        )
        if orders is not None and there[1] is not None and not differs.any():
            name, values = "order s", (orders, there[1])
            differs = np.abs(np.subtract(*values)) > tolerance.EXTERIOR_ORDER * tol
        if differs.any():
            pair = int(differs.argmax())
            raise ValueError(
                f"The {name} varies outside the mesh, where the zero exterior has no cells to "
                f"follow it: it is {values[1][pair]:.6g} at {describe_pair(x, y, pair)}, and "
                f"{values[0][pair]:.6g} just beyond the boundary. Mesh a collar as wide as the "
                "horizon and fix u = 0 on it, make the function constant in y outside the mesh, "
                'or pass exterior="free". A function of the distance alone belongs in RadialKernel.'
            )
    return weights, orders


def scan_exterior(
    space: Space, interactions: Interactions, nodes: Bools, horizon: float, unit: float, tol: float
) -> ExteriorScan:
    """Read the pairs of the cells of these owned nodes. Raises if a shadow is not uniform."""
    count = len(space.volumes)
    scan = ExteriorScan(
        np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count, dtype=np.uint64), False
    )
    if interactions.exterior != "zero" or not interactions.has_functions:
        return scan
    exposed = cells_near(space, space.cells_of(nodes), space.boundary[0], horizon)
    boundary_facets = fetch_boundary_facets(space, space.boxes[exposed], space.boundary[0], unit)
    corners = space.to_mesh_coordinates(boundary_facets).transpose(1, 2, 0)
    listed = pairs_in_reach(space.boxes[exposed] / unit, bounding_boxes(boundary_facets) / unit)
    with shared_errors(space.comm), progress_bar(space.comm, "weights outside") as progress:
        for cells, starts, partners in listed:
            own = exposed[cells]
            x = space.midpoints[own].repeat(np.diff(starts), axis=0).T
            weights, orders = _read_shadows(
                interactions, x, corners[..., partners], horizon, unit, tol
            )
            scan.lowest[own] = np.minimum.reduceat(weights, starts[:-1])
            scan.highest[own] = np.maximum.reduceat(weights, starts[:-1])
            places = np.ascontiguousarray(
                boundary_facets[partners].sum(axis=1) @ [1.0, np.e, np.pi]
            )
            scan.digests[own] = digest(weights, orders, places.view(np.uint64), starts)
            progress((cells[-1] + 1) / len(exposed))
    return scan._replace(is_reached=anywhere(space.comm, len(exposed)))
