"""The general back end: rows as sums over pairs of cells."""
