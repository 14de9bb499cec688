"""Small things that the demos share: arguments, errors, conditions, printing and figures."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

COMM = MPI.COMM_WORLD

Field = Callable[[Any], Any]
Results = dict[str, float]


def parse(argv: list[str] | None, description: str | None, **defaults: float) -> argparse.Namespace:
    """A flag for each default, and --output."""
    parser = argparse.ArgumentParser(description=description)
    for name, value in defaults.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=type(value), default=value, help=f"default: {value}")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def report(line: str) -> None:
    """Print on the first rank."""
    if COMM.rank == 0:
        print(line, flush=True)


def interpolate(V: fem.FunctionSpace, field: Field) -> fem.Function:
    u = fem.Function(V)
    u.interpolate(field)
    return u


def fix(V: fem.FunctionSpace, where: Field, field: Field) -> fem.DirichletBC:
    """The condition u = field on the dofs that `where` marks."""
    return fem.dirichletbc(interpolate(V, field), fem.locate_dofs_geometrical(V, where))


def outside(x: np.ndarray) -> np.ndarray:
    """The boundary of (-1, 1)^d, and all beyond it."""
    return np.abs(x).max(axis=0) > 1 - 1e-9


def everywhere(x: np.ndarray) -> np.ndarray:
    return np.ones(x.shape[1], dtype=bool)


def laplacian(V: fem.FunctionSpace) -> ufl.Form:
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def load(V: fem.FunctionSpace, source: Field, degree: int = 4) -> ufl.Form:
    """The linear form of a source, given as a function of UFL's coordinate."""
    f = source(ufl.SpatialCoordinate(V.mesh))
    f = fem.Constant(V.mesh, f) if isinstance(f, float) else f
    return f * ufl.TestFunction(V) * ufl.dx(degree=degree)


def integrate(integrand: Any, degree: int = 4) -> float:
    return COMM.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=degree))))


def l2_norm(expression: Any, degree: int = 4) -> float:
    return float(np.sqrt(integrate(ufl.inner(expression, expression), degree)))


def difference(u: fem.Function, other: fem.Function | Field) -> fem.Function:
    """u minus a function of the same space, or minus a field at the dofs."""
    other = other if isinstance(other, fem.Function) else interpolate(u.function_space, other)
    result = u.copy()
    result.x.array[:] -= other.x.array
    return result


def largest(u: fem.Function) -> float:
    return COMM.allreduce(np.abs(u.x.array).max(initial=0.0), op=MPI.MAX)


@contextmanager
def figure(path: Path, rows: int = 1, columns: int = 1) -> Iterator[list[Any]]:
    """A list of axes, saved at the end. On all ranks but the first, the axes are None."""
    if COMM.rank > 0:
        yield [None] * (rows * columns)
        return
    from matplotlib.figure import Figure

    canvas = Figure((3.6 * columns + 0.6, 3.0 * rows), layout="constrained")
    yield list(canvas.subplots(rows, columns, squeeze=False).flat)
    for ax in canvas.axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
        ax.title.set_fontsize("medium")
    canvas.savefig(path, dpi=80, bbox_inches="tight")
    report(f"written: {path}")
