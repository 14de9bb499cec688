"""From a space and a kernel to nonlocal rows: by pairs of facets, pairs of cells, or the FFT."""
