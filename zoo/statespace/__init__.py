"""Filters for a vibrating structure whose material is unknown and whose force is partly random."""
