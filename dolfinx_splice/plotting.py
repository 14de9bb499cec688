"""Pictures of solutions and regions in 1D and 2D. matplotlib is imported when first needed.

All ranks call these functions. The first gathers the data and draws; the others get ``None``.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .arrays import Floats, Ints
from .coupling.region import NonlocalRegion
from .parallel.checks import check_space
from .parallel.collective import shared_errors

__all__ = ["plot_region", "plot_solution"]


def _gather(u: fem.Function) -> tuple[Floats, Ints, Floats]:
    """The vertices, the cells, and each cell's values; empty on all ranks but the first."""
    u = u.collapse() if len(u.function_space.component()) else u
    V, mesh = u.function_space, u.function_space.mesh
    check_space(V)
    dim, count = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_local
    if dim > 2:
        raise NotImplementedError("Only 1D and 2D can be plotted. In 3D, write XDMF for ParaView.")
    values = u.x.array.reshape(-1, V.dofmap.index_map_bs)
    values = values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
    local = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], :dim], values[V.dofmap.list[:count]]
    parts = mesh.comm.gather(local) or [[array[:0] for array in local]]
    corners, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    # Complex numbers sort far faster than rows do.
    points, cells = np.unique(corners @ np.array([1, 1j])[:dim], return_inverse=True)
    return np.column_stack([points.real, points.imag])[:, :dim], cells.reshape(-1, dim + 1), values


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def _draw_region(ax: Any, x: Floats, cells: Ints, marks: Floats, color: str) -> None:
    """Outline the support of the nonlocal dofs."""
    inside = cells[marks.any(axis=1)]
    facets = np.sort(inside[:, [[0], [1]] if x.shape[1] == 1 else [[0, 1], [1, 2], [0, 2]]], axis=2)
    facets, counts = np.unique(facets.reshape(-1, x.shape[1]), axis=0, return_counts=True)
    outline = x[facets[counts == 1]]
    if x.shape[1] == 1:
        for start, end in outline.reshape(-1, 2):
            ax.axvspan(start, end, color=color, alpha=0.12, linewidth=0)
        return
    lines = np.concatenate([outline, np.full((len(outline), 1, 2), np.nan)], axis=1)
    ax.plot(*lines.reshape(-1, 2).T, color=color, linewidth=1.0)
    ax.update_datalim(x)
    ax.set_aspect("equal")


def _draw_function(ax: Any, x: Floats, cells: Ints, values: Floats, style: dict[str, Any]) -> Any:
    if x.shape[1] == 1:
        gaps = np.full((len(cells), 1), np.nan)
        heights = np.broadcast_to(values, cells.shape)
        ax.plot(np.hstack([x[cells, 0], gaps]).ravel(), np.hstack([heights, gaps]).ravel(), **style)
        return None
    ax.set_aspect("equal")
    ax.margins(0)
    if values.shape[1] == 1:
        return ax.tripcolor(*x.T, cells, facecolors=values[:, 0], **style)
    at_vertices = np.empty(len(x))
    at_vertices[cells] = values
    return ax.tripcolor(*x.T, cells, at_vertices, **{"shading": "gouraud", **style})


def _finish(ax: Any, path: str | Path | None, own_figure: bool) -> None:
    if path is not None:
        ax.figure.savefig(path, dpi=150)
        if own_figure:
            from matplotlib import pyplot

            pyplot.close(ax.figure)


def plot_solution(
    u: fem.Function,
    region: NonlocalRegion | None = None,
    *,
    ax: Any = None,
    path: str | Path | None = None,
    title: str | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Any:
    """Draw a P1 or P0 function, or the length of a vector field, and outline the region.

    Args:
        u: The function.
        region: The region to outline.
        ax: The matplotlib axes to draw in, on the first rank. The default is a new figure.
        path: Where to save the figure.
        title: The axes' title.
        colorbar: Add a colour bar, in 2D.
        style: Passed to ``plot`` in 1D and to ``tripcolor`` in 2D.

    Returns:
        The axes on the first rank.
    """
    comm: MPI.Comm = u.function_space.mesh.comm
    data, marks = _gather(u), None if region is None else _gather(region.indicator())
    axes = None
    with shared_errors(comm):
        if comm.rank == 0:
            axes = _axes(ax)
            image = _draw_function(axes, *data, style)
            if colorbar and image is not None:
                axes.figure.colorbar(image, ax=axes, shrink=0.8)
            if marks is not None:
                _draw_region(axes, *marks, "red")
            if title is not None:
                axes.set_title(title)
            _finish(axes, path, ax is None)
    return axes


def plot_region(
    region: NonlocalRegion, *, ax: Any = None, path: str | Path | None = None, color: str = "red"
) -> Any:
    """Outline the support of the nonlocal dofs. The arguments are those of ``plot_solution``."""
    comm, marks = region.function_space.mesh.comm, _gather(region.indicator())
    axes = None
    with shared_errors(comm):
        if comm.rank == 0:
            axes = _axes(ax)
            _draw_region(axes, *marks, color)
            _finish(axes, path, ax is None)
    return axes
