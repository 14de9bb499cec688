"""Readers of mesh files. Each turns a file into a ``Content``, on one rank."""
