"""What the kernel is, and its potentials. NumPy and SciPy only."""
