"""Finite elements and plate theory."""
