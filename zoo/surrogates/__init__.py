"""Cheap stand-ins for expensive functions."""
