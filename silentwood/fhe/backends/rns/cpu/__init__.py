"""Vectorised, threaded CPU kernels for the RNS evaluator."""
