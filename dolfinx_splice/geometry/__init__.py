"""Meshes and spaces as plain arrays: their boundary, the horizon's halo, and load balance."""
