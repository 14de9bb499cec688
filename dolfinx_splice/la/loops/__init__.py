"""Compiled passes over CSR rows."""
