"""The damage and the stress of a model, for output."""

import numpy as np

from ..arrays import Floats, runs
from ..geometry.patch import hat_gradients
from ..la.collective import send_to
from .active import ActiveSet
from .body import Body
from .loops.forces import FROZEN
from .loops.tracing import add_to_cells
from .surroundings import Surroundings
from .voigt import AXES, as_tensors, products, strain_matrices

_RUN = 1 << 16


def damage_values(body: Body, active: ActiveSet) -> Floats:
    """By owned vertex, the lost share of the stiffness of its active bonds."""
    (ends, stiffnesses, law), x = active.bonds, active.x
    sums, owned = np.zeros((len(x), 2)), np.zeros((body.nodes.count, 2))
    for part in runs(len(ends), 16 * _RUN):
        vectors = x[ends[part, 1]] - x[ends[part, 0]]
        weights = stiffnesses[part] * np.einsum("na,na->n", vectors, vectors) ** 2
        for column, values in enumerate((weights * (1 - law.factors[part]), weights)):
            sums[:, column] += np.bincount(ends[part].ravel(), values.repeat(2), len(x))
    active.exchange.add_back(sums, owned)
    return np.divide(owned[:, 0], owned[:, 1], out=np.zeros(len(owned)), where=owned[:, 1] > 0)


def _bond_stresses(body: Body, active: ActiveSet, near: Surroundings, tensions: Floats) -> Floats:
    """By owned cell, the integral of the bonds' stress. Their crossings are traced again."""
    ends = active.exchange.vertices[active.bonds.ends]
    ends, tensions = send_to(body.comm, body.nodes.owners(ends[:, 0]), ends, tensions)
    sums = np.zeros((len(near.cells), len(AXES[body.dim])))
    for part in runs(len(ends), _RUN):
        bonds, found = near.trace(np.searchsorted(near.vertices, ends[part]).astype(np.int32))
        vectors = near.mesh.x[bonds.ends[:, 1]] - near.mesh.x[bonds.ends[:, 0]]
        values = np.multiply(
            products(vectors, AXES[body.dim]), tensions[part][found, None], order="C"
        )
        add_to_cells(bonds.shares.indptr, bonds.shares.indices, bonds.shares.data, values, sums)
    count = body.cells.count
    return sums[:count] + body.cells.sum(near.cells[count:], sums[count:])


def stress_values(body: Body, active: ActiveSet, near: Surroundings | None, u: Floats) -> Floats:
    """By owned cell, the tensor whose integral against any strain is the work of the forces."""
    cells, (matrices, kinds), dim = body.space.cell_nodes, body.stiffnesses, body.dim
    local, stresses = body.with_ghosts(u).reshape(-1, dim), np.empty((len(cells), len(AXES[dim])))
    for part in runs(len(cells), _RUN):
        gradients = hat_gradients(body.x[cells[part]])[1][1:].transpose(2, 0, 1)
        strains = np.einsum("nkia,nia->nk", strain_matrices(gradients), local[cells[part]])
        stresses[part] = np.einsum("nkm,nm->nk", matrices[kinds[part]], strains)
    if near is not None:
        fetched = active.fetch(u)
        (stiffnesses, lost), (extensions, strains) = (
            active.secants(fetched, FROZEN),
            active.deformations(fetched),
        )
        taken = body.cells.sum(active.cell_numbers, np.einsum("nkm,nm->nk", lost, strains))
        carried = _bond_stresses(body, active, near, stiffnesses * extensions)
        stresses += (carried - taken) / body.space.volumes[:, None]
    return as_tensors(stresses, dim)
