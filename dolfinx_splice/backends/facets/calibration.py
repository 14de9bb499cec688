"""The fitted constants of the back end for pairs of facets.

Each section names the benchmark that checks its constants. After a change, the errors that it
prints must stay below ``tol``. Lengths are in units of the horizon.
"""

# The budget: the error that one pair may have.
# Checked by benchmarks/lattices.py and accuracy.py, also with --degree 0 and --dim 3.

#: The part of tol that one pair may use, by dimension and degree.
PAIR_SHARE = {(2, 1): 0.37, (2, 0): 0.03, (3, 1): 0.37, (3, 0): 0.024}
#: The part of that for each of the two terms of a bond-based kernel, whose errors add up.
BOND_SHARE = 0.5
#: The part of that for a pair that touches. On a lattice, the many such pairs all err alike.
TOUCHING_SHARE = 0.3
#: On lattices of tetrahedra, rules of high degree gain less than the error model expects. So below
#: this tol, P1's share falls like the root of tol, down to the given part of itself.
TIGHT_TOL, TIGHT_TOL_FLOOR = 2e-4, 0.2
#: On fine tetrahedra, ever more errors at the horizon add up. So below this width, P1's share falls
#: as this power of the width, down to the given part of itself.
NARROW_WIDTH, NARROW_POWER, NARROW_FLOOR = 0.27, 1.2, 0.25
#: P0's share on tetrahedra falls once the mesh's largest diameter is this many least heights, by
#: at most the given factor.
EVEN_SIZE_RATIO, UNEVEN_MARGIN = 4.0, 8.0
#: It also falls on a needle, whose middle extent is less than this part of its length.
NEEDLE_RATIO = 0.3
#: The potential of a rising kernel bends more than that of a singular one. So the share is divided
#: by the rise, up to this. A steeper kernel counts as rough.
MOST_RISE = 8.0
#: Thin cells crowd more facets into one distance. A cell counts as round if its size over its least
#: height is below ``(dim + ROUND_OFFSET) / ROUND_MARGIN``.
ROUND_OFFSET, ROUND_MARGIN = 1.5, 1.2
#: The width of a basis function in the estimate of its row's norm, over its slope: P0's and P1's.
P0_WIDTH, P1_WIDTH = 1.5, 2.0
#: The budget shrinks as a power of the partner's relative size. This is the margin in that power
#: for graded meshes: for P1 on tetrahedra, and for the others.
GRADING_POWER_3D, GRADING_POWER = 2.0, 0.5
#: The pairs that share a row's budget grow faster beyond this many radii in 2D, and more slowly
#: beyond the second number in 3D.
PARTNER_RADII_2D, PARTNER_RADII_3D = 16.0, 6.0
#: For P2, a pair gets ``P2_SHARE * min(length, P2_LENGTH)**P2_POWER`` of its budget for P1.
#: Checked by benchmarks/lattices.py --degree 2.
P2_SHARE, P2_LENGTH, P2_POWER = 0.025, 0.5, 1.5

# The error model of the tensor rules, which loops/orders.py describes.
# Checked by benchmarks/lattices.py, also with --dim 3 and --profiles.

#: The factor of the singularity's error: on segments by the mesh's dimension, and on triangles.
SEGMENT_ERROR, TRIANGLE_ERROR = {2: 1.5, 3: 0.3}, 0.075
#: Where diagonals alternate, a hat's weights on its short edges do not sum to zero. So errors add
#: up in the ring where only those have a lower degree. The ring is wider at degrees below the
#: second number, by the given power.
COHERENT_ERROR, COHERENT_DEGREE, COHERENT_POWER = 3.0, 10.5, 1.7
#: The mean over a triangle weakens the singularity. From each of these degrees on, the error falls
#: by a further power of the degree.
TRIANGLE_WEAKENING = {7: 1.0, 6: 2.5}
#: By degree, how a triangle's rule departs from that trend.
TRIANGLE_RULE_ERROR = {4: 0.65, 5: 2.4, 6: 1.4, 7: 1.4, 8: 0.5, 10: 0.6, 11: 0.5, 12: 0.4}
#: The error at a jump in the m-th derivative is ``factor * (degree + 2)**-exponent``. This gives
#: the factor and the exponent, by the mesh's dimension and m.
JUMP_ERROR = {(2, 4): (0.75, 5.0), (2, 2): (0.1, 3.0), (3, 4): (0.016, 5.0), (3, 2): (0.04, 3.0)}
#: On lattices, the errors of the triangles' rule of degree 5 add up at a jump, by this factor.
JUMP_ERROR_AT_DEGREE_FIVE = 1.6
#: Averaging over a facet makes it act as one of this part of its radius, once the centres are the
#: second number of radii apart.
AVERAGED_RADIUS, SEPARATED_RADII = 0.7, 2.05
#: Triangles within this many radii are classed by their gap.
NEAR_RADII = 2.22
#: The gap, in radii, below which it is measured exactly.
EXACT_GAP = 0.7
#: Up to this depth within the horizon, the potential is a power of the depth.
SHALLOW_DEPTH = 0.6

# Fluxes, which replace tensor rules on irregular triangles.
# Checked by benchmarks/accuracy.py --shape jittered graded.

#: They pay if the typical cell is below this size, and sizes spread by more than the given factor.
FLUX_CELL_SIZE, FLUX_SIZE_SPREAD = 0.1, 2.5
#: The factors of their errors: from the singularity, from a jump of the kernel, and from the table.
FLUX_SINGULAR_ERROR, FLUX_JUMP_ERROR, FLUX_TABLE_ERROR = 0.01, 1.5e-7, 10.0
#: The distance of two centres, in radii, below which that model does not hold.
FLUX_NEAREST = 3.5
#: A facet that needs a larger sine than this even with distant partners takes no part.
FLUX_STEEPEST = 0.3

# Single precision, for pairs of triangles. Checked by benchmarks/lattices.py --dim 3.

#: The factors of the errors in a pair's mean: from rounding, and from the bend that a line omits.
FLOAT32_ROUNDING, FLOAT32_BEND = 6e-8, 0.3
#: Below this radius, the errors of ever more pairs add up in a row.
FLOAT32_SMALL_RADIUS = 0.25
#: Below this squared gap over the squared radius, a smaller gap does no more harm.
FLOAT32_CLOSE = 2.0
