"""Nonlocal operators for DOLFINx: wrap one term of a form in ``splice``.

All functions are collective over the mesh's communicator. The optional helpers are in
``dolfinx_splice.meshing`` (gmsh) and ``dolfinx_splice.plotting`` (matplotlib).
"""

from mpi4py import MPI as _MPI  # noqa: F401  (The binary wheel needs MPI loaded before DOLFINx.)

from . import compat as _compat  # noqa: F401  (It refuses an unsupported DOLFINx.)
from . import fracture, meshing, plotting
from .errors import AccuracyWarning, SpliceWarning
from .forms.assemble import (
    apply_lifting,
    assemble_matrix,
    assemble_scalar,
    assemble_vector,
    splice_matrices,
)
from .forms.convolution import convolution
from .forms.convolve import convolve
from .forms.forms import SplicedForm
from .forms.lowering import evaluate
from .forms.matrices import assemble_convolution_matrix, assemble_nonlocal_matrix
from .forms.p0p1 import P0P1Coupling
from .forms.region import NonlocalRegion
from .forms.splice import splice
from .geometry.partition import repartition, transfer_tags
from .kernels.families import (
    BondBasedKernel,
    ConstantKernel,
    FractionalKernel,
    GaussianKernel,
    IntegrableKernel,
    InverseDistanceKernel,
    Kernel,
    RadialKernel,
    TemperedFractionalKernel,
    TwoPointKernel,
)
from .problems.adaptive import AdaptiveResult, solve_adaptively
from .problems.linear import LinearProblem
from .problems.nonlinear import NonlinearProblem
from .problems.optimization import OptimizationProblem
from .problems.p0p1 import P0P1Problem

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AdaptiveResult",
    "BondBasedKernel",
    "ConstantKernel",
    "FractionalKernel",
    "GaussianKernel",
    "IntegrableKernel",
    "InverseDistanceKernel",
    "Kernel",
    "LinearProblem",
    "NonlinearProblem",
    "NonlocalRegion",
    "OptimizationProblem",
    "P0P1Coupling",
    "P0P1Problem",
    "RadialKernel",
    "SpliceWarning",
    "SplicedForm",
    "TemperedFractionalKernel",
    "TwoPointKernel",
    "apply_lifting",
    "assemble_convolution_matrix",
    "assemble_matrix",
    "assemble_nonlocal_matrix",
    "assemble_scalar",
    "assemble_vector",
    "convolution",
    "convolve",
    "evaluate",
    "fracture",
    "meshing",
    "plotting",
    "repartition",
    "solve_adaptively",
    "splice",
    "splice_matrices",
    "transfer_tags",
]
