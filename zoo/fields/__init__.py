"""Random fields: kernels and their expansions."""
