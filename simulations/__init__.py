"""Emulated links and benchmarks."""
