"""The matrix-free back end: products by FFT on a uniform grid."""
