"""Rows that average a flux, for any material. They build on the other back ends."""
