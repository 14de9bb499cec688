"""Pictures of solutions and regions in 1D and 2D. matplotlib is imported when first needed.

All ranks call these functions. The first gathers the data and draws; the others get ``None``.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from .arrays import Floats, Ints
from .compat import cell_corners
from .forms.region import NonlocalRegion
from .geometry.checks import check_space
from .la.collective import shared_errors

__all__ = ["plot_region", "plot_solution"]


def _pieces(cell: basix.CellType, n: int) -> tuple[Floats, Ints]:
    """The points and simplices of a reference cell with n divisions along each side."""
    if cell == basix.CellType.interval:
        return np.linspace(0, 1, n + 1)[:, None], np.column_stack([range(n), range(1, n + 1)])
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T
    lower = np.flatnonzero(points.max(axis=1) < n)[:, None, None]
    pieces = (lower + np.array([[0, n + 1, 1], [n + 2, 1, n + 1]])).reshape(-1, 3)
    if cell == basix.CellType.triangle:
        pieces = pieces[points[pieces].sum(axis=2).max(axis=1) <= n]
    return points / n, pieces


def _gather(u: fem.Function, support: bool = False) -> tuple[Floats, Ints, Floats]:
    """Vertices, simplices, and the values in each; empty on all ranks but the first.

    With ``support``, the one value of a simplex tells whether u is not zero in its cell.
    """
    u = u.collapse() if len(u.function_space.component()) else u
    V, mesh = u.function_space, u.function_space.mesh
    degree = check_space(V)
    dim, count = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_local
    if dim > 2:
        raise NotImplementedError("Only 1D and 2D can be plotted. In 3D, write XDMF for ParaView.")
    points, pieces = _pieces(mesh.basix_cell(), 1 if support or degree < 2 else 2 * degree)
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    shapes = linear.tabulate(0, points)[0, :, :, 0].round(14)
    corners = (shapes @ mesh.geometry.x[cell_corners(mesh)[:count], :dim])[:, pieces]
    values = u.x.array.reshape(-1, V.dofmap.index_map_bs)[V.dofmap.list[:count]]
    if support:
        values = values.any(axis=(1, 2)).repeat(len(pieces))[:, None]
    else:
        values = V.element.basix_element.tabulate(0, points)[0, :, :, 0] @ values
        values = values[..., 0] if values.shape[2] == 1 else np.linalg.norm(values, axis=2)
        values = values[:, pieces].reshape(-1, dim + 1)[:, : None if degree else 1]
    local = corners.reshape(-1, dim + 1, dim), values
    parts = mesh.comm.gather(local) or [[array[:0] for array in local]]
    corners, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    # Complex numbers sort far faster than rows do.
    x, cells = np.unique(corners @ np.array([1, 1j])[:dim], return_inverse=True)
    return np.column_stack([x.real, x.imag])[:, :dim], cells.reshape(-1, dim + 1), values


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
    """Draw a function, or the length of a vector field, and outline the region.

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
    data, marks = _gather(u), None if region is None else _gather(region.indicator(), support=True)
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
    comm, marks = region.function_space.mesh.comm, _gather(region.indicator(), support=True)
    axes = None
    with shared_errors(comm):
        if comm.rank == 0:
            axes = _axes(ax)
            _draw_region(axes, *marks, color)
            _finish(axes, path, ax is None)
    return axes
