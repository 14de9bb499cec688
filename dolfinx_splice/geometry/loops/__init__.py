"""Compiled geometry: distances, spatial search and the maps of cells."""
