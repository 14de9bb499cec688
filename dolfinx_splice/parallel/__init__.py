"""Distributed spaces and matrices: collectives, halo, balance, lifetime. Knows no kernel."""
