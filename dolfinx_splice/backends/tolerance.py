"""How ``tol`` is split where a row is a sum of parts, whose errors add up.

Each back end gets its share, and spends it by the constants in its own ``calibration.py``.
"""

#: Matrix-free: the stored rows of the near part.
NEAR_ROWS = 0.55
#: Matrix-free: the grid if there is no near part, and if there is one.
GRID_ALONE, GRID_BESIDE_NEAR_ROWS = 0.65, 0.35
#: Matrix-free: the distance, in steps, by which a mesh may differ from a uniform lattice.
LATTICE_OFFSET = 0.01
#: Near a free boundary: the flux that is subtracted from a row of the zero exterior.
BOUNDARY_FLUX = 1 / 3
#: With the zero exterior: the part of a row that lies in the columns of the boundary's dofs.
BOUNDARY_COLUMNS = 0.5
#: With the zero exterior: how much the weight, relative to its size, and the order may vary there.
EXTERIOR_WEIGHT, EXTERIOR_ORDER = 0.1, 0.01
