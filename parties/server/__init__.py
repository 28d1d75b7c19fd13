"""The model's owner."""
