"""The two parties."""
