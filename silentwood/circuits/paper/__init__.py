"""The circuits of the paper."""
