"""From a forest to the homomorphic steps that evaluate it."""
