"""The fast back end: rows as sums over pairs of facets."""
