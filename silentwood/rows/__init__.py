"""Rows as people have them."""
