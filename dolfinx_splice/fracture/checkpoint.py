"""Save a model's state, and restore it on any ranks.

Vertices and cells go by their keys. Bonds follow from the mesh and the region, so only the damaged
ones are stored.
"""

from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Floats, Ints
from ..la.collective import Exchange, anywhere, reduce_array, send_to
from .active import ActiveSet
from .archive import read_tables, write_tables
from .body import Body, scramble
from .loops.forces import Law
from .model import FractureModel, ModelState


def _identity(body: Body) -> dict[str, Any]:
    """What must agree between the model that saves and the one that loads."""
    keys = sum(body.comm.allgather(int(body.cell_keys.sum()))) % 2**64
    (matrices, kinds), weights = (
        body.stiffnesses,
        body.space.volumes * (2 + body.cell_keys / 2.0**63),
    )
    fields = (
        np.abs(matrices).sum(axis=(1, 2))[kinds],
        body.energies,
        body.softening.onsets,
        body.breaks,
        body.is_cut,
    )
    sums = [*(weights @ values for values in fields), body.horizons.sum()]
    return {
        "mesh": [keys, body.nodes.total, float(body.space.extent.max())],
        "material": reduce_array(body.comm, sums, MPI.SUM).tolist(),
    }


def _keys(body: Body, active: ActiveSet) -> dict[str, tuple[Ints, Law]]:
    """Those of the active bonds and cells, with their laws."""
    ends = active.exchange.fetch(body.vertex_keys)[active.bonds.ends]
    return {
        "bonds": (scramble(ends[:, 0]) + ends[:, 1], active.bonds.law),
        "cells": (body.cells.read(body.cell_keys, active.cell_numbers), active.cells.law),
    }


def _table(keys: Ints, *columns: Floats) -> Ints:
    return np.column_stack([keys, np.column_stack(columns).astype(np.float64).view(np.int64)])


def _look_up(comm: MPI.Comm, table: Ints, keys: Ints) -> tuple[np.ndarray, Floats]:
    """Which keys are in a table that is spread over the ranks, and their values there."""
    (table,) = send_to(comm, table[:, 0] % comm.size, table)
    # A last row of zeros answers the keys that lie beyond all others.
    table = np.vstack([table[np.argsort(table[:, 0])], np.zeros(table.shape[1], dtype=np.int64)])
    order = np.argsort(keys % comm.size, kind="stable")
    exchange = Exchange(comm, np.bincount(keys % comm.size, minlength=comm.size))
    rows = np.empty((len(keys), table.shape[1]), dtype=np.int64)
    rows[order] = exchange.reply(table[np.searchsorted(table[:-1, 0], exchange.send(keys[order]))])
    found = rows[:, 0] == keys
    return found, np.ascontiguousarray(rows[found, 1:]).view(np.float64)


def save_model(
    path: str | PathLike[str],
    model: FractureModel,
    scalars: dict[str, float],
    vectors: dict[str, Floats],
) -> None:
    """Write the model, with a problem's own numbers and owned vectors."""
    body, state = model.body, model.state()
    tables = {
        name: _table(body.vertex_keys, values.reshape(-1, body.dim))
        for name, values in (vectors | {"u": state.u}).items()
    }
    tables["region"] = body.vertex_keys[state.region, None]
    for name, (keys, law) in _keys(body, state.active).items():
        damaged = law.factors < 1
        tables[name] = _table(keys[damaged], law.factors[damaged], law.peaks[damaged])
    facts = _identity(body) | {"scalars": scalars | {"dissipated": state.dissipated}}
    write_tables(body.comm, path, facts, tables)


def load_model(
    path: str | PathLike[str], model: FractureModel
) -> tuple[ModelState, dict[str, float], dict[str, Floats]]:
    """The saved state, with the problem's numbers and vectors. The model stays as it is."""
    body, comm = model.body, model.body.comm
    (facts, tables), own = read_tables(comm, path), _identity(body)
    if facts["mesh"][:2] != own["mesh"][:2] or not np.isclose(
        facts["mesh"][2], own["mesh"][2], 1e-9, 0.0
    ):
        raise ValueError(f"The checkpoint {path} is of another mesh.")
    other = ValueError(
        f"The checkpoint {path} is of a model with another material, fracture energy, strength or "
        "horizon, or with other cracks or unbreakable parts."
    )
    if not np.allclose(facts["material"], own["material"], 1e-6, 0.0):
        raise other
    region = _look_up(comm, tables.pop("region"), body.vertex_keys)[0]
    active = model.with_region(ActiveSet(body), region)
    for name, (keys, law) in _keys(body, active).items():
        found, values = _look_up(comm, tables[name], keys)
        if reduce_array(comm, len(tables.pop(name)) - found.sum(), MPI.SUM) != 0:
            raise other
        law.factors[found], law.peaks[found] = values.T
    vectors = {
        name: _look_up(comm, table, body.vertex_keys)[1].ravel() for name, table in tables.items()
    }
    if anywhere(comm, len(vectors["u"]) != len(model.owned)):
        raise ValueError(f"The checkpoint {path} is of another mesh.")
    return (
        ModelState(vectors.pop("u"), active, region, facts["scalars"]["dissipated"]),
        facts["scalars"],
        vectors,
    )
