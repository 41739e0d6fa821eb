"""Hollow struts of random shape, and the random fields of the beams that stand in for them."""
