"""The compiled loops over the bonds, cells and dofs of a fracture model."""
