"""CUDA kernels for the RNS evaluator."""
