"""Products by FFT, without a matrix."""
