"""The loop over pairs of facets."""
