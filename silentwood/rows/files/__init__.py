"""The bytes of a file to columns."""
