"""A PETSc matrix that applies an operator without its entries."""

from typing import Any, NoReturn

from petsc4py import PETSc

import numpy as np

from ..forms.operator import Operator
from ..la.lifetime import Context


class _Shell(Context):
    """Holds ``scale * operator + shift``, with the operator's boundary conditions."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._scale, self._shift = 1.0, 0.0

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transpose: bool) -> None:
        fixed, values = self._operator.fixed, x.array_r
        image = self._operator.apply(np.where(fixed, 0.0, values), transpose=transpose)
        y.array[:] = self._scale * np.where(fixed, values, image) + self._shift * values

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transpose=False)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transpose=True)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.array[:] = self._scale * self._operator.diagonal + self._shift

    def scale(self, _: PETSc.Mat, factor: float) -> None:
        self._scale, self._shift = factor * self._scale, factor * self._shift

    def shift(self, _: PETSc.Mat, value: float) -> None:
        self._shift += value

    def duplicate(self, _: PETSc.Mat, option: int) -> PETSc.Mat:
        twin = create_shell(self._operator)
        if option == PETSc.Mat.DuplicateOption.COPY_VALUES:
            twin.scale(self._scale)
            twin.shift(self._shift)
        else:
            twin.scale(0.0)
        return twin

    def _refuse(self, *_: Any) -> NoReturn:
        raise NotImplementedError(
            "A matrix-free operator has no entries to read or change. Pass matrix_free=False."
        )

    # For these, petsc4py would fall back on code that calls itself.
    norm = zeroEntries = zeroRowsColumns = setDiagonal = diagonalScale = copy = _refuse


def create_shell(operator: Operator) -> PETSc.Mat:
    """The operator with its boundary conditions."""
    layout = operator.layout
    A = PETSc.Mat().create(layout.comm)
    A.setSizes((layout.sizes, layout.sizes), layout.block_size)
    A.setType("python")
    A.setPythonContext(_Shell(operator))
    A.setUp()
    A.assemble()
    if operator.is_symmetric:
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return A
