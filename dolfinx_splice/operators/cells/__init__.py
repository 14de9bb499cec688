"""Rows from pairs of cells: free boundaries, weights, convolutions and any Lagrange element."""
