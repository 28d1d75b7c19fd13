"""Arrays into and out of SEAL's objects, through its serialisation.

SEAL's parser only ever reads what is written here from checked arrays, never a peer's bytes.
Seeded ciphertexts take a quicker way out, `seal_memory`, once the first of them has shown that it is right.
"""

import functools
import os
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tenseal.sealapi as seal
import zstandard

from silentwood.fhe import seal_memory
from silentwood.fhe.codec import SEED_BYTES, Seeded
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import Parameters
from silentwood.files import scratch_folder

# Magic, header size, major and minor version, compression, reserved, total size.
_HEADER = struct.Struct("<HBBBBHQ")
# Parameter id, NTT form, polynomials, degree, primes, scale, correction factor.
_CIPHERTEXT = struct.Struct("<4Q?3QdQ")
# Parameter id, words, scale.
_PLAINTEXT = struct.Struct("<5Qd")
_COUNT = struct.Struct("<Q")
_BLAKE2XB = b"\x01"


@contextmanager
def _scratch_path() -> Iterator[str]:
    """SEAL's bindings take only paths. On Linux this one never touches a disk."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("silentwood"), "rb") as file:
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with scratch_folder() as folder:
            yield os.path.join(folder, "seal")


def _framed(*parts: bytes) -> bytes:
    size = _HEADER.size + sum(map(len, parts))
    return b"".join((_HEADER.pack(0xA15E, _HEADER.size, 4, 3, 0, 0, size), *parts))


def _array(values: Values) -> bytes:
    return _framed(_COUNT.pack(values.size), values.astype("<i8", copy=False).tobytes())


def _members(item: Any) -> bytes:
    """What follows the header of a saved object. The bindings always compress it."""
    with _scratch_path() as path:
        try:
            item.save(path)
        except RuntimeError:
            with open(path, "ab") as file:
                file.write(b"\0")  # SEAL says only "I/O error". The system names the full disk, or the limit.
            raise
        data = Path(path).read_bytes()
    return zstandard.ZstdDecompressor().decompressobj().decompress(memoryview(data)[_HEADER.size :])


def _read_array(data: bytes, at: int) -> Values:
    (count,) = _COUNT.unpack_from(data, at + _HEADER.size)
    return np.frombuffer(data, "<i8", count, at + _HEADER.size + _COUNT.size)


def saved_words(item: Any) -> Values:
    """The words of anything that SEAL saves as a plaintext."""
    return _read_array(_members(item), _PLAINTEXT.size)


def _read_seeded(data: bytes, degree: int) -> Seeded:
    body = _read_array(data, _CIPHERTEXT.size).reshape(-1, degree)
    if len(body) != _CIPHERTEXT.unpack_from(data)[7] or data[-SEED_BYTES - 1 : -SEED_BYTES] != _BLAKE2XB:
        raise RuntimeError("this build of SEAL does not seed its ciphertexts with BLAKE2Xb")
    return Seeded(body, data[-SEED_BYTES:])


def evaluated(operation: Callable[..., None], *operands: object) -> Any:
    """Run an operation into a new ciphertext.

    SEAL finishes its work and then objects if the result is plainly zero. That is harmless here, because
    nothing leaves without a fresh encryption of zero added.
    """
    result = seal.Ciphertext()
    try:
        operation(*operands, result)
    except RuntimeError as error:
        if "transparent" not in str(error):
            raise
    return result


class SealContext:
    """SEAL's context for a parameter set, with conversions. Without a `chain` it knows only the top level."""

    # Whether `seal_memory` agreed with `save` on this process's first seeded ciphertext, and has not
    # failed on one since. None until then.
    memory_agrees: ClassVar[bool | None] = None

    def __init__(self, parameters: Parameters, chain: bool) -> None:
        self.parameters = parameters
        chosen = seal.EncryptionParameters(seal.SCHEME_TYPE.BFV)
        chosen.set_poly_modulus_degree(parameters.degree)
        chosen.set_plain_modulus(parameters.plain_modulus)
        chosen.set_coeff_modulus([seal.Modulus(prime) for prime in parameters.primes])
        security = seal.SEC_LEVEL_TYPE.TC128 if parameters.secure else seal.SEC_LEVEL_TYPE.NONE
        self.native = seal.SEALContext(chosen, chain, security)
        if not self.native.parameters_set():
            raise ValueError(f"SEAL refuses {parameters.name}: {self.native.parameters_error_message()}")
        self.ids: dict[int, list[int]] = {}
        link = self.native.key_context_data()
        while link is not None:
            self.ids[len(parameters.primes) - len(self.ids)] = link.parms_id()
            link = link.next_context_data()
        self.encoder = seal.BatchEncoder(self.native) if parameters.batched else None

    def _load(self, item: Any, *members: bytes) -> Any:
        with _scratch_path() as path:
            Path(path).write_bytes(_framed(*members))
            item.load(self.native, path)
        return item

    def _pair(self, residues: Values, ntt: bool, seed: bytes | None = None) -> tuple[bytes, ...]:
        level, degree = residues.shape[-2:]
        head = _CIPHERTEXT.pack(*self.ids[level], ntt, 2, degree, level, 1.0, 1)
        return head, _array(residues), b"" if seed is None else _framed(_BLAKE2XB, seed)

    def fill(self, item: Any, words: Values, level: int = 0) -> Any:
        """Load words into anything that SEAL saves as a plaintext: coefficients, or residues at a `level`."""
        head = _PLAINTEXT.pack(*(self.ids[level] if level else (0, 0, 0, 0)), words.size, 1.0)
        return self._load(item, head, _array(words))

    def polynomial(self, coefficients: Values) -> Any:
        """A plaintext from coefficients in [0, t)."""
        return self.fill(seal.Plaintext(), coefficients)

    def plaintext(self, values: Values) -> Any:
        """A plaintext from slots in [0, t), or from coefficients where there are no slots."""
        if self.encoder is None:
            return self.polynomial(values)
        plaintext = seal.Plaintext()
        self.encoder.encode(values.tolist(), plaintext)
        return plaintext

    def values(self, plaintext: Any) -> Values:
        degree = self.parameters.degree
        if self.encoder is not None:
            return np.fromiter(self.encoder.decode_uint64(plaintext), np.int64, degree)
        coefficients = saved_words(plaintext)
        return np.pad(coefficients, (0, degree - len(coefficients)))

    def ciphertext(self, residues: Values) -> Any:
        """From (2, level, degree) coefficients."""
        return self._load(seal.Ciphertext(), *self._pair(residues, ntt=False))

    def expanded(self, pair: Seeded) -> Any:
        return self._load(seal.Ciphertext(), *self._pair(pair.body, ntt=False, seed=pair.seed))

    def residues(self, ciphertext: Any) -> Values:
        return _read_array(_members(ciphertext), _CIPHERTEXT.size).reshape(2, -1, self.parameters.degree)

    def seeded(self, serialisable: Any) -> Seeded:
        """A fresh ciphertext."""
        level, degree, read = self.parameters.top, self.parameters.degree, None
        if SealContext.memory_agrees is not False:
            with suppress(seal_memory.LayoutError):
                read = seal_memory.read_ciphertext(serialisable, self.ids[level], (level, degree))
        if read is not None and SealContext.memory_agrees:
            return read
        saved = _read_seeded(_members(serialisable), degree)
        SealContext.memory_agrees = (
            read is not None and read.seed == saved.seed and np.array_equal(read.body, saved.body)
        )
        return saved

    def seeded_key(self, serialisable: Any) -> Iterator[Seeded]:
        """The pairs of the one switching key in a set of relinearisation or Galois keys."""
        level, degree, given = len(self.parameters.primes), self.parameters.degree, 0
        if SealContext.memory_agrees:
            with suppress(seal_memory.LayoutError):
                for pair in seal_memory.read_key(serialisable, self.ids[level], (level, degree)):
                    yield pair
                    given += 1
                return
        data = _members(serialisable)
        at = 5 * _COUNT.size  # past the parameter id and the number of keys
        counts = np.frombuffer(data, "<u8", degree, at)
        at += _COUNT.size * (int(counts.nonzero()[0][0]) + 1)  # past the empty places, and this key's count
        size = _HEADER.unpack_from(data, at)[-1]
        for start in range(at, at + size * self.parameters.top, size)[given:]:
            yield _read_seeded(data[start + _HEADER.size : start + size], degree)

    def switching_keys(self, item: Any, keys: Mapping[int, Sequence[Seeded]], places: int) -> Any:
        """Fill a set of keys from whole keys by their place in it."""
        members = [struct.pack("<5Q", *self.ids[len(self.parameters.primes)], places)]
        for place in range(places):
            pairs = keys.get(place, ())
            members.append(_COUNT.pack(len(pairs)))
            members += [_framed(*self._pair(pair.body, ntt=True, seed=pair.seed)) for pair in pairs]
        return self._load(item, *members)


@functools.cache
def seal_context(parameters: Parameters, *, chain: bool = True) -> SealContext:
    """One context for each parameter set, because SEAL's memory pool never gives memory back."""
    return SealContext(parameters, chain)
