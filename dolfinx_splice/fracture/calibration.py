"""The constants of the fracture model. After a change, run ``benchmarks/toughness.py``.

Where a constant depends on the dimension, it is a dictionary.
"""

#: The default horizon, in spacings of the vertices. A spacing is the d-th root of their volume.
HORIZON = 3.0
#: The least that a user's horizon may be, in the smallest spacing.
LEAST_HORIZON = 1.5
#: The cells of a mesh over its vertices.
CELLS_PER_VERTEX = {2: 2.0, 3: 6.0}
#: How often the logarithm of the spacing is averaged over the cells of each vertex.
SMOOTHING = 4

#: How often the stiffnesses of the bonds are evened out. Each sweep reaches one horizon further.
SWEEPS = {2: 3, 3: 1}
#: The share of the largest possible multiple of their own material that bonds then carry.
BOND_SHARE = {2: 0.8, 3: 0.5}
#: The mean length of a bond, by stiffness, in horizons.
BOND_LENGTH = {2: 0.66, 3: 0.7}

#: A law's limit over its onset is its *ductility*. This one holds where no strength is given.
DUCTILITY = 4.0
#: With less, a crack needs clearly more than G_c to run. So a strength that needs less is refused.
LEAST_DUCTILITY = 3.0
#: Single cells may fall to this, since their sizes vary.
LEAST_LOCAL_DUCTILITY = 2.0
#: The range of lambda / mu in which the toughness is right: Poisson ratios from -0.125 to 0.375, or
#: to 0.35 in 3D. From 0.4 on, the remainders hold so much that a crack in a lattice may stick.
LAME_RATIOS = {2: (-0.2, 3.0), 3: (-0.2, 7 / 3)}
#: A crack breaks one layer of the remainders up to lambda = mu, and this many at that range's end.
LAYERS = {2: 1.2, 3: 1.0}

#: The region grows when a cell outside it reaches this share of its onset. With 0.75, cracks are
#: rougher.
TRIGGER = 0.6
#: It then takes in all that is within a horizon of the cells that have reached this share.
HOT = 0.5
#: The explicit steps between two looks at those cells. A crack runs less than a horizon in them.
SCAN_INTERVAL = 10
