"""What a keyring's owner can work out."""

from silentwood.fhe import codec
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.modular import centre


def secret_coefficients(keyring):
    ring = keyring.plan.parameters
    kernels = open_backend("numba").evaluator(ring).kernels
    transformed = codec.unpack(keyring.secret(), 50).reshape(1, -1, ring.degree)[:, :1]
    return centre(kernels.inverse(kernels.adopt(transformed, range(1)))[0, 0], ring.primes[0])
