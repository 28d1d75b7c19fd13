"""The units of time that benchmarks are stated in. Each is a median on one thread, at the round-1 ring."""

import statistics
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import tenseal.sealapi as seal

from silentwood.fhe.parameters import PACKED_PATHS
from silentwood.fhe.sealio import seal_context


def _median_seconds(action: Callable[[], object], repeats: int) -> float:
    action()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)


@cache
def _seal_operands() -> tuple[Any, Any, Any]:
    context = seal_context(PACKED_PATHS).native
    generator, ciphertext, keys = seal.KeyGenerator(context), seal.Ciphertext(), seal.GaloisKeys()
    generator.create_galois_keys([3], keys)
    seal.Encryptor(context, generator.secret_key()).encrypt_zero_symmetric(ciphertext)
    return seal.Evaluator(context), ciphertext, keys


def rotation_seconds() -> float:
    """R: one `apply_galois` of SEAL's on a fresh ciphertext."""
    evaluator, ciphertext, keys = _seal_operands()
    result = seal.Ciphertext()
    return _median_seconds(lambda: evaluator.apply_galois(ciphertext, 3, keys, result), 15)


def seal_ntt_seconds() -> float:
    """One NTT of SEAL's: the mean of forward and inverse, in place over a fresh ciphertext."""
    evaluator, fresh, _ = _seal_operands()
    ciphertext = seal.Ciphertext()
    evaluator.negate(fresh, ciphertext)

    def there_and_back() -> None:
        evaluator.transform_to_ntt_inplace(ciphertext)
        evaluator.transform_from_ntt_inplace(ciphertext)

    return _median_seconds(there_and_back, 25) / (4 * PACKED_PATHS.top)


@cache
def _own_operands() -> tuple[Any, Any]:
    from silentwood.fhe.backends.rns.cpu.device import CpuKernels
    from silentwood.fhe.backends.rns.cpu.team import Team
    from silentwood.fhe.backends.rns.ring import Ring

    kernels = CpuKernels(Ring(PACKED_PATHS), Team(1))
    return kernels, kernels.forward(
        seal_context(PACKED_PATHS).residues(_seal_operands()[1]), PACKED_PATHS.top
    )


def ntt_seconds() -> float:
    """One NTT of ours, measured in the same way."""
    kernels, array = _own_operands()

    def there_and_back() -> None:
        kernels.transform(array, array, 0, back=True)
        kernels.transform(array, array, 0, back=False)

    return _median_seconds(there_and_back, 100) / (4 * PACKED_PATHS.top)
