"""The fitted constants of the back end for pairs of cells.

Each section names the benchmark that checks its constants. After a change, the errors that it
prints must stay below ``tol``. A tuple "by dimension" is indexed by the dimension, so its first
entry is unused. Lengths are in units of the horizon.
"""

import math

# The error model of the rules, which loops/degree_table.py describes.
# Checked by benchmarks/accuracy.py and lattices.py, with --rows free or convolution and --profiles.

#: The part of tol that the model aims at. Its factors fit well-shaped cells, and on thin ones the
#: error is up to twice as large.
SAFETY = 0.5
#: By dimension, the error over the first Chebyshev coefficient that a rule misses.
SMOOTH_ERROR = (0.0, 0.5, 0.25, 0.1)
#: That error is this many times larger on the base of a cone.
CONE_ERROR = 6.0
#: The part of the radius that is added to a gap, as a piece has little volume at its near corner.
GAP_MARGIN = 0.25
#: By dimension, the degrees for each digit of tol that a kernel may add before a piece is halved.
MOST_DEGREES_PER_DIGIT = (0, 8, 3, 3)
#: By dimension, the width of the filter on a jump times the degree, over the range of distance.
FILTER_WIDTH = (0.0, 1.6, 1.25, 1.05)
#: The error at a filtered jump is a factor over a power of the degree. It grows once a piece's
#: range of distance passes a part of the jump's radius. These are the three numbers, by dimension,
#: for discontinuous and for continuous elements.
JUMP_ERROR = (
    (),
    ((1.0, 2.0, 0.5), (0.5, 2.0, 0.3)),
    ((0.35, 3.0, 0.55), (0.14, 3.3, 0.27)),
    ((6.0, 4.0, 0.8), (0.5, 4.3, 0.5)),
)
#: That factor is multiplied by this on narrow quadrilaterals, whose rules have more points.
QUADRILATERAL_RELIEF = 0.33
#: By dimension, that factor for the base of a cone.
CONE_JUMP_ERROR = (0.0, 1.0, 1.0, 0.5)
#: It is this many times larger on boxes, since all cells of a uniform mesh err alike.
BOX_CONE_JUMP_ERROR = 3.0
#: The most that a jump counts on a cone, in units of the kernel's mean along its rays.
MOST_PROMINENT_JUMP = 30.0
#: A part that is smaller than its partner by more than the first number no longer smooths a jump,
#: once the degree passes the second. The error's power then falls by the third. The layout is that
#: of ``JUMP_ERROR``.
POINTLIKE = (
    (),
    ((1.7, 3.0, 1.0), (1.7, 3.0, 1.0)),
    ((1.4, 2.0, 1.65), (1.3, 1.3, 2.25)),
    ((1.5, 2.0, 2.0), (1.5, 2.0, 2.2)),
)
#: By dimension, the range of distance, in radii of a jump, at which a piece is halved. Thin cells
#: have such pieces, and a filter as wide as they are long would blur what lies across them.
WIDEST_PIECE = (0.0, math.inf, 0.9123, 2.3123)
#: A kernel that vanishes at the horizon to order one or two gains this part of that order.
LOW_FLATNESS = 0.75
#: A profile counts as a thin shell if a jump exceeds this many times its mean nearby.
SHELL_CONTRAST = 5.0
#: A pair of a cell and a boundary facet smooths the horizon less than two cells do. So below this
#: tol, its share falls as the given power of tol.
BOUNDARY_TOL, BOUNDARY_POWER = 1e-4, 0.6
#: The part of the kernel beyond a row's sure partners that counts in the estimate of its norm.
UNSURE_PARTNERS = 1e-3

# Other elements and kernels. Checked by benchmarks/lattices.py, with --degree 3 or --bonds.

#: By how much elements of degree 2, 3 and 4 raise the error at a jump: for a form of differences,
#: and for a convolution, whose rows have no large diagonal.
HIGHER_DEGREE_ERROR = {
    "triangle": ((4.0, 5.0, 15.0), (2.0, 14.0, 45.0)),
    "tetrahedron": ((1.0, 4.5, 15.0), (1.3, 10.0, 45.0)),
    "box": ((5.5, 21.0, 60.0), (15.0, 90.0, 90.0)),
}
#: The part of tol for a bond-based kernel.
BOND_SHARE = 0.6
#: A bond's direction varies as fast as this negative power of the distance.
BOND_POWER = 1.5

# Varying weights and orders. Checked by benchmarks/accuracy.py, with --rows weight or order.

#: The part of a row's norm that far pairs may count on, if weights vary strongly and if mildly.
VARYING_NORM = (0.05, 0.25)
#: Likewise the part of tol, since the errors of neighbouring pairs then cancel less.
VARYING_SHARE = (0.25, 0.7)
#: The part of ``WIDEST_PIECE`` that is allowed where weights may make one pair much of a row.
VARYING_WIDEST_PIECE = 0.73
#: For a singular kernel, the estimate of a row's norm is at least this much too low.
SINGULAR_NORM = 4.0

# Singular kernels on cells that are not affine. Checked by tests/test_extremes.py.

#: By dimension, the degrees that are added along a cone's chain for each digit of tol.
BENT_CHAIN_DEGREES = (0, 0, 3.0, 1.0)
#: By dimension, the degrees that are added along its rays.
BENT_RAY_DEGREES = (0, 0, 12, 4)
#: The degrees that are added on its base, for each digit of tol and each unit of distortion.
BENT_BASE_DEGREES = 0.45
#: By dimension, the factor by which a cell's Jacobian may vary for these margins to hold.
MOST_DISTORTION = (0, 0, 8.0, 4.0)
#: The factor by which the squared speed along a ray may vary, if its nodes follow its length.
MOST_BENDING = 2.75
#: The rounding error of the terms whose differences make a row.
ROUNDING = 3e-15
