"""Training a model, and clustering it."""
