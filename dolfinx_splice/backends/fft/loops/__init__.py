"""The compiled loops between a mesh and its grid."""
