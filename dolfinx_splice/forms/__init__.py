"""Splices, convolutions and regions, the algebra of their forms, and their assembly."""
