"""A structure that another finite element program has assembled."""
