"""Our own BFV evaluator, on CPU or GPU kernels."""
