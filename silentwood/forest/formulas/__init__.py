"""The small language in which a manifest says what a client computes before it encrypts, and after."""
