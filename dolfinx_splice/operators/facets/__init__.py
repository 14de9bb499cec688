"""Rows from pairs of facets."""
