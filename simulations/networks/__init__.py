"""Emulated networks."""
