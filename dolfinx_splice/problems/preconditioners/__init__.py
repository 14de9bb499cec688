"""Preconditioners for spliced operators."""
