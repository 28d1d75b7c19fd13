"""Bytes to data. Nothing that a file names is imported, built or called."""
