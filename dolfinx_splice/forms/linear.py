"""Assemble a linear form, or a list of them, which may have nonlocal terms."""

from typing import Any

import numpy as np

from ..arrays import Floats
from .blocks import Blocks
from .dirichlet import Dirichlet
from .local import LocalVector
from .terms.reading import read_terms


class VectorAssembler:
    """A compiled linear form.

    Attributes:
        terms: The nonlocal terms of all blocks.
    """

    def __init__(self, form: Any, blocks: Blocks, **options: Any) -> None:
        self.blocks, self._parts = blocks, []
        for i, _, block in blocks.check(form):
            plain, terms = read_terms(block, options)
            vector = None if plain is None else LocalVector(plain, blocks.spaces[i], **options)
            self._parts.append((blocks.slices[i], vector, terms))
        self.terms = [term for _, _, terms in self._parts for term in terms]

    def assemble(self, dirichlet: Dirichlet | None, matrix_free: bool = False) -> Floats:
        """The owned part of the vector, without lifting.

        Given ``dirichlet``, a free row whose horizon leaves the mesh where the operand is not
        zero is an error. Otherwise such a row is NaN, until a boundary condition overwrites it.
        """
        result = np.zeros(self.blocks.layout.count)
        for part, vector, terms in self._parts:
            if vector is not None:
                result[part] = vector.values()
            for term in terms:
                result[part] += term.values(dirichlet and dirichlet.at(part), matrix_free)
        return result

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        """Raise if a problem with these conditions would gain or lose mass unasked."""
        for part, _, terms in self._parts:
            for term in terms:
                term.refuse_closed(dirichlet.at(part))

    def warn_of_mistakes(self) -> None:
        """Warn of what is legal in the form, but probably not meant."""
        for term in self.terms:
            term.warn_of_mistakes()
