"""PETSc options: our defaults, then ``petsc_options``, then the command line."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from ..interrupts import held
from ..la.collective import anywhere

Options = Mapping[str, Any]

# Squaring the graph, GAMG's default, is slow on rows that reach across the horizon. Its estimate
# of the eigenvalues is of the thinned matrix, so the smoothers make their own.
_MULTIGRID = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_square_graph": False,
    "pc_gamg_use_sa_esteig": False,
    "mg_levels_ksp_max_it": 3,
}
# Otherwise those estimates see only the Dirichlet rows once the others reach 1e11, as steel's do.
_ESTIMATES = {"mg_levels_esteig_ksp_type": "gmres", "mg_levels_esteig_ksp_pc_side": "right"}
_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
}
# The percentage that MUMPS adds to its estimate of the work space. Its own 20 is often too little
# for long rows on several ranks.
_ROOM = "mat_mumps_icntl_14"


def _command_line(prefix: str) -> dict[str, str | None]:
    """PETSc sees ``sys.argv`` only if the script passed it on before any import. So look here."""
    found = {}
    for word, following in zip(sys.argv[1:], [*sys.argv[2:], "-end"], strict=False):
        if word.startswith(f"-{prefix}"):
            found[word[len(prefix) + 1 :]] = (
                None if re.match("--?[A-Za-z]", following) else following
            )
    return found


class SolverOptions:
    """The options of one solver. They are in PETSc's database only while they are needed."""

    def __init__(
        self,
        prefix: str,
        options: Options | None,
        defaults: Options | None = None,
        *,
        factor: bool = False,
    ) -> None:
        if not isinstance(prefix, str) or not prefix:
            raise ValueError('petsc_options_prefix must be a non-empty string, such as "heat_".')
        self.prefix = prefix
        given = {key.lstrip("-"): value for key, value in (options or {}).items()}
        overrides = _command_line(prefix) | PETSc.Options(prefix).getAll()
        given, self.has_overrides = given | overrides, bool(overrides)
        self._values: dict[str, Any] = {"ksp_rtol": 1e-10, "ksp_max_it": 1000, **(defaults or {})}
        self._values[_ROOM] = 100
        if not any(re.match("mg_.*esteig_ksp_(type|norm_type)", key) for key in given):
            self._values |= _ESTIMATES
        if given.get("ksp_type", "gmres") == "gmres":
            self._values |= _GMRES
        # One multigrid cycle would be no solution, and multigrid knows nothing of mixed fields.
        if given.get("ksp_type") == "preonly" or (factor and "pc_type" not in given):
            self._values["pc_type"] = "lu"
            if factor and PETSc.Sys.hasExternalPackage("mumps"):  # It pivots.
                self._values["pc_factor_mat_solver_type"] = "mumps"
        elif given.get("pc_type", "gamg") == "gamg":
            self._values |= _MULTIGRID
        self._values |= given
        self.given, self.sees_residual = given, False

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options into the database. Multigrid reads some as late as the solve.

        PETSc works within the block, so interrupts are held there.
        """
        database = PETSc.Options(self.prefix)
        added = [key for key in self._values if not database.hasName(key)]
        with held():
            for key in added:
                database[key] = self._values[key]
            try:
                yield
            finally:
                for key in added:
                    del database[key]

    def make_room(self, ksp: PETSc.KSP) -> bool:
        """If a factorisation has run out of work space, prepare another with more, and say so.

        The options must be active.
        """
        scratch, pc = int(self._values[_ROOM]), ksp.getPC()
        is_short = pc.getFailedReason() == pc.FailedReason.FACTOR_OUTMEMORY
        if scratch > 1000 or not anywhere(ksp.comm.tompi4py(), is_short):
            return False
        self._values[_ROOM] = PETSc.Options(self.prefix)[_ROOM] = max(4 * scratch, 100)
        operators = ksp.getOperators()
        ksp.reset()
        ksp.setOperators(*operators)
        return True

    def choose_side(self, ksp: PETSc.KSP) -> None:
        """Let GMRES see the true residual, but leave any other method the side that it needs."""
        right = ksp.getType() == "gmres" and not {"ksp_pc_side", "ksp_norm_type"} & set(self.given)
        if right != self.sees_residual:
            ksp.setPCSide(PETSc.PC.Side.RIGHT if right else -1)
            self.sees_residual = right

    def configure(self, solver: PETSc.KSP | PETSc.PC | PETSc.SNES | PETSc.TAO) -> None:
        """Apply the options to a new solver."""
        solver.setOptionsPrefix(self.prefix)
        with self.active():
            try:
                solver.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(f"PETSc refused the solver options: {error}") from error


def require_convergence(solver: PETSc.KSP | PETSc.SNES | PETSc.TAO, hint: str = "") -> None:
    """Raise ``RuntimeError`` if the last solve failed."""
    reason = solver.getConvergedReason()
    if reason > 0:
        return
    names = {value: name for name, value in vars(solver.ConvergedReason).items() if name.isupper()}
    raise RuntimeError(
        f"The {type(solver).__name__} solver did not converge: {names.get(reason, reason)} after "
        f"{solver.getIterationNumber()} iterations. "
        + (
            hint
            or "The problem may be singular or indefinite: check the boundary conditions, or try "
            'petsc_options={"ksp_type": "preonly", "pc_type": "lu"}.'
        )
    )
