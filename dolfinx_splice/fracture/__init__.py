"""Cracks that grow, by bonds inside a finite element mesh. ``docs/fracture.md`` is the manual."""

from .explicit import Energies, ExplicitProblem
from .model import FractureModel
from .quasi_static import QuasiStaticProblem

__all__ = ["Energies", "ExplicitProblem", "FractureModel", "QuasiStaticProblem"]
