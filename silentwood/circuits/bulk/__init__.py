"""The bulk circuit: a slot for each row."""
