"""The fitted constants of the matrix-free back end.

Each section names the benchmark that checks its constants. A tuple "by dimension" is indexed by the
dimension, so its first entry is unused. Lengths are in units of the horizon.
"""

# The error model of the grid, which estimate.py describes. Checked by benchmarks/columns.py and
# lattices.py --matrix-free, whose errors must stay below tol.

#: By dimension, the factor of the error from distances within the horizon, and from those near it.
INNER_ERROR, HORIZON_ERROR = (0.0, 1.2, 0.8, 0.7), (0.0, 0.7, 0.44, 0.125)
#: The distance from which on the second of these applies.
NEAR_HORIZON = 0.8
#: Further factors: for rows at the corners of a mesh that confines them, for bonds, and for other
#: elements than P0 and P1 on simplices.
CORNER_ERROR, BOND_ERROR, HIGHER_DEGREE_ERROR = 1.8, 1.6, 1.8
#: The error doubles if the horizon is only this many cells, since few partners then average it.
FEW_CELLS = 8.0
#: From this ratio of its diameter to its height on, a cell acts as a wider one.
THIN_CELL = 11.0
#: The part by which a thin cell counts as finer, if it is about as long as the horizon.
LONG_THIN_CELL = 0.25
#: The largest step of a grid, and the largest radius of a near part.
LARGEST_STEP, LARGEST_RADIUS = 0.2, 0.7

# The degree that the splines add to a cell's rule. It is checked by the same benchmarks.

#: The least is the larger of two lines in the digits of tol. These are their slopes and offsets.
DEGREE_BY_DIGITS = (1.0, -3.3), (1.7, -6.1)
#: A looser tol counts as having this many digits.
LEAST_DIGITS = 3.5
#: This is added beside a near part, where a lattice that beats with the grid adds errors up.
DEGREE_BESIDE_NEAR_PART = 1.5
#: The larger of these two lines in a cell's diameter, in steps, is added to resolve the splines.
DEGREE_BY_STEPS = (1.3, 0.0), (2.6, -5.0)

# What a solve pays in time and memory, where a stored moment costs one. These choose among plans
# that all hold tol. Checked by benchmarks/solves.py.

#: By dimension, the cost of a stored entry for P0 and P1.
ENTRY_COST = (0.0, 1.0, 2.5, 20.0)
#: An entry for another element costs this many times more.
HIGHER_DEGREE_COST = 3
#: The cost of a point of the grid, and of a point of a cell's rule.
GRID_POINT_COST, RULE_POINT_COST = 12.0, 0.5
