"""Compiled code that the back ends share: sparsity patterns and tables of radial functions."""
