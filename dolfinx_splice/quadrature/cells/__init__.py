"""The loop over pairs of cells, for any Lagrange element and any weight of a pair."""
