"""The compiled loops over pairs of cells."""
