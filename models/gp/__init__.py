"""Gaussian process models: the physics-informed plate, and the emulator of a simulator."""
