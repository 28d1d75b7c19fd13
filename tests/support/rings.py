"""Small rings with no security at all. Nothing in the product can select them."""

from silentwood.fhe.parameters import Parameters, ntt_primes

INSECURE_PATHS = Parameters("insecure_paths", 256, 65537, ntt_primes(256, 6))
INSECURE_SCORES = Parameters("insecure_scores", 256, 1 << 40, ntt_primes(256, 4))
INSECURE_RINGS = (INSECURE_PATHS, INSECURE_SCORES)
INSECURE_WIDE_RINGS = (Parameters("insecure_wide_paths", 256, 65537, ntt_primes(256, 7)), INSECURE_SCORES)
