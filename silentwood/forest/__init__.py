"""The one form of a model, whatever library trained it: trees, a schema, order keys and links."""
