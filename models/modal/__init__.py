"""Modes from the records or frequency responses of a vibration test."""
