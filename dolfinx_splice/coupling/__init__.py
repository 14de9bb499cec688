"""Regions, spliced forms, the row splice, the P0-P1 meshes and the modelling error."""
