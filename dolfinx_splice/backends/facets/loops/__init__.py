"""The compiled loops over pairs of facets."""
