"""Numerical tools that know no model: optimisers, interpolation, covariance roots and thinning."""
