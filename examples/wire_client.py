"""A client written from docs/wire-format.md alone: `python examples/wire_client.py HOST:PORT 5.1 3.5 nan ...`

It prints the scores of one row of numbers, for the `packed` circuit at 32 bits. SEAL expands seeds and
turns slots into polynomials, and the rest is the page's formulas. It is here to show the format: it has no
TLS, retries or bounds on a manifest, and no defence against being timed.
"""

import hashlib
import math
import os
import queue
import secrets
import struct
import sys
import tempfile
import zlib

import grpc
import numpy as np
import tenseal.sealapi as seal

from silentwood.protos.silentwood_pb2 import ClientMessage
from silentwood.protos.silentwood_pb2_grpc import InferenceStub

CHUNK = 1 << 20
PATHS_PRIMES = [
    *(1125899903107073, 1125899903500289, 1125899903795201),
    *(1125899903827969, 1125899903991809, 1125899904679937),
]
SCORES_PRIMES = [1125899905351681, 1125899905744897, 1125899906629633, 1125899906826241]
ROTATIONS = [(0, 5), (1024, 5), (128, 5), (256, 4), (512, 4)]
ROTATIONS += [(step, 3) for step in (149, 16, 128, 256, 512, 1024)]


def pack(values, width):
    bits = np.unpackbits(values.astype("<u8").view(np.uint8).reshape(-1, 8), axis=1, bitorder="little")
    return np.packbits(bits[:, :width], bitorder="little").tobytes()


def unpack(data, width):
    bits = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little").reshape(-1, width)
    return bits @ (1 << np.arange(width))


def times(a, b, prime):
    """Both products wrap around, but their difference is small, and so is right."""
    return (a * b - (a * (b / prime)).astype(np.int64) * prime) % prime


class Transform:
    """To and from NTT order, under one prime."""

    def __init__(self, degree, prime):
        self.degree, self.prime = degree, prime
        roots = (pow(base, (prime - 1) // (2 * degree), prime) for base in range(2, prime))
        any_root = next(root for root in roots if pow(root, degree, prime) == prime - 1)
        powers = self._powers(int(self._powers(any_root)[1::2].min()))
        reverse = np.array([int(f"{k:0{degree.bit_length() - 1}b}"[::-1], 2) for k in range(degree)])
        self._forward, self._back = powers[reverse, None], powers[-reverse, None]

    def _powers(self, root):
        powers = np.ones(1, np.int64)
        while len(powers) < 2 * self.degree:
            powers = np.append(powers, times(powers, pow(root, len(powers), self.prime), self.prime))
        return powers

    def forward(self, values):
        for groups in 1 << np.arange(self.degree.bit_length() - 1):
            low, high = values.reshape(groups, 2, -1).swapaxes(0, 1)
            high = times(high, self._forward[groups : 2 * groups], self.prime)
            values = np.hstack([low + high, low - high]) % self.prime
        return values.ravel()

    def back(self, values):
        for groups in self.degree >> np.arange(1, self.degree.bit_length()):
            low, high = values.reshape(groups, 2, -1).swapaxes(0, 1)
            difference = times(low - high, self._back[groups : 2 * groups], self.prime)
            values = np.hstack([(low + high) % self.prime, difference])
        return times(values.ravel(), pow(self.degree, -1, self.prime), self.prime)


class Round:
    """A ring, a key plan and a new secret key."""

    def __init__(self, degree, plain, primes, public, relinearisation=0, rotations=()):
        self.degree, self.plain, self.primes, self.top = degree, plain, primes, len(primes) - 1
        self.public, self.relinearisation, self.rotations = public, relinearisation, rotations
        parameters = seal.EncryptionParameters(seal.SCHEME_TYPE.BFV)
        parameters.set_poly_modulus_degree(degree)
        parameters.set_plain_modulus(plain)
        parameters.set_coeff_modulus([seal.Modulus(prime) for prime in primes])
        self._context = seal.SEALContext(parameters, False, seal.SEC_LEVEL_TYPE.TC128)
        self._ntt = [Transform(degree, prime) for prime in primes]
        self._ternary = np.array([secrets.randbelow(3) - 1 for _ in range(degree)])
        self._secret = [ntt.forward(self._ternary) for ntt in self._ntt]

    def plan(self):
        numbers = [self.degree, self.plain, len(self.primes), *self.primes, self.public]
        numbers += [self.relinearisation, len(self.rotations), *sum(self.rotations, ())]
        return struct.pack(f"<{len(numbers)}q", *numbers)

    def expand(self, seed, count):
        """SEAL expands a seed as it loads a ciphertext that has one in place of its second polynomial."""

        def framed(data):
            return struct.pack("<HBBBBHQ", 0xA15E, 16, 4, 3, 0, 0, 16 + len(data)) + data

        every, words = count > self.top, count * self.degree
        level = self._context.key_parms_id() if every else self._context.first_parms_id()
        head = struct.pack("<4Q?3QdQ", *level, True, 2, self.degree, count, 1.0, 1)
        holder = seal.PublicKey() if every else seal.Ciphertext()
        with tempfile.NamedTemporaryFile() as file:
            file.write(
                framed(head + framed(struct.pack("<Q", words) + bytes(8 * words)) + framed(b"\1" + seed))
            )
            file.flush()
            holder.load(self._context, file.name)
        pair = holder.data() if every else holder
        return np.fromiter(map(pair.__getitem__, range(words, 2 * words)), np.int64).reshape(count, -1)

    def _error(self):
        coins = np.frombuffer(os.urandom(8 * self.degree), np.uint32).reshape(2, -1) & (1 << 21) - 1
        return np.subtract(*np.bitwise_count(coins), dtype=np.int64)

    def encrypt(self, coefficients, level=None):
        seed, error, modulus = os.urandom(64), self._error(), math.prod(self.primes[:-1])
        scaled = (np.array(coefficients, dtype=object) * modulus + self.plain // 2) // self.plain
        data = seed
        for a, ntt, secret in zip(self.expand(seed, self.top)[:level], self._ntt, self._secret, strict=False):
            mask = ntt.back(times(ntt.forward(a), secret, ntt.prime))
            data += pack((scaled + (error - mask)) % ntt.prime, ntt.prime.bit_length())
        return data

    def _switching_key(self, target, level):
        """`target` gives the polynomial to switch from, in NTT order under the prime of an index."""
        data = b""
        for pair in range(level):
            seed, error = os.urandom(64), self._error()
            a = self.expand(seed, len(self.primes))
            data += seed
            for index in [*range(level), self.top]:
                prime = self.primes[index]
                b = self._ntt[index].forward(error) - times(a[index], self._secret[index], prime)
                if index == pair:
                    b += times(target(index), self.primes[-1] % prime, prime)
                data += pack(b % prime, prime.bit_length())
        return data

    def evaluation_keys(self):
        data = self.encrypt([0] * self.degree, self.public)
        data += self._switching_key(
            lambda index: times(self._secret[index], self._secret[index], self.primes[index]),
            self.relinearisation,
        )
        for step in dict(self.rotations):
            element = pow(3, step, 2 * self.degree) if step else 2 * self.degree - 1
            wraps, places = np.divmod(np.arange(self.degree) * element, self.degree)
            turned = np.empty_like(self._ternary)
            turned[places] = self._ternary * (-1) ** (wraps % 2)
            level = max(level for other, level in self.rotations if other == step)
            data += self._switching_key(lambda index, turned=turned: self._ntt[index].forward(turned), level)
        return data

    def decrypt(self, payload, widths, scalar=False):
        """The coefficients of each released ciphertext in a payload. Of a scalar, only the first counts."""
        ntt, counts = self._ntt[0], (8 if scalar else self.degree, self.degree)
        first, second = (count * width // 8 for count, width in zip(counts, widths, strict=True))
        steps = [ntt.prime / 2**width if width < ntt.prime.bit_length() else 1 for width in widths]
        for start in range(0, len(payload), first + second):
            parts = payload[start : start + first], payload[start + first : start + first + second]
            b, a = (
                np.rint(unpack(part, width) * step).astype(np.int64)
                for part, width, step in zip(parts, widths, steps, strict=True)
            )
            phase = (b + ntt.back(times(ntt.forward(a), self._secret[0], ntt.prime))[: len(b)]) % ntt.prime
            yield np.rint(phase * (self.plain / ntt.prime)).astype(np.int64) % self.plain

    def from_slots(self, slots):
        plaintext = seal.Plaintext()
        seal.BatchEncoder(self._context).encode(slots.tolist(), plaintext)
        return [plaintext[index] for index in range(self.degree)]

    def to_slots(self, coefficients):
        terms = [f"{value:X}x^{power}" for power, value in enumerate(coefficients) if value]
        plaintext = seal.Plaintext(" + ".join(reversed(terms)).removesuffix("x^0"))
        return np.array(seal.BatchEncoder(self._context).decode_uint64(plaintext))


class Conversation:
    """One stream. Each flight names the one that it answers."""

    def __init__(self, channel):
        self._outgoing, self._ours, self._theirs = queue.SimpleQueue(), 0, 0
        self._incoming = InferenceStub(channel).Converse(iter(self._outgoing.get, None))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._outgoing.put(None)

    def send(self, body, payload=None, **fields):
        self._ours = 1 + secrets.randbelow(2**64 - 1)
        for at in range(0, len(payload or " "), CHUNK):
            if payload:
                fields["chunk"] = {"size": len(payload), "offset": at, "data": payload[at : at + CHUNK]}
            message = ClientMessage(version=1, flight=self._ours, answers=self._theirs, **{body: fields})
            message.checksum = zlib.crc32(message.SerializeToString())
            self._outgoing.put(message)

    def receive(self, body):
        message = next(message for message in self._incoming if not message.HasField("heartbeat"))
        checksum, self._theirs = message.checksum, message.flight
        message.ClearField("checksum")
        if message.HasField("refusal"):
            raise RuntimeError(message.refusal.detail)
        sound = checksum == zlib.crc32(message.SerializeToString()) and message.answers == self._ours
        if not sound or not message.HasField(body):
            raise RuntimeError(f"the server's {body} is damaged")
        return getattr(message, body)

    def payload(self, body):
        chunk = self.receive(body).chunk
        data = chunk.data
        while len(data) < chunk.size:
            data += self.receive(body).chunk.data
        return data


def order_keys(row):
    values = np.asarray(row, dtype=np.float32)
    magnitudes = np.abs(values).view(np.uint32).astype(np.int64)
    return np.where(np.isnan(values), 0, np.where(values < 0, 2**31 - 1 - magnitudes, 2**31 + magnitudes))


def query_slots(row):
    for start in range(0, len(row), 128):
        lanes = np.resize(order_keys(row[start : start + 128]), 128)
        slots = np.zeros(16384, dtype=np.int64)
        for digit in range(8):
            slots[1024 * (lanes >> 4 * (7 - digit) & 15) + 128 * digit + np.arange(128)] = 1
        yield slots


def scores(address, rows):
    """The scores of each row. A row has a number for each feature in the manifest."""
    with grpc.insecure_channel(address) as channel:
        with Conversation(channel) as greeting:
            greeting.send("hello")
            manifest = greeting.receive("manifest")
        if (manifest.circuit, manifest.schema.bits) != ("packed", 32):
            raise ValueError("this client knows only the packed circuit, at 32 bits")
        if any(len(row) != len(manifest.schema.features) for row in rows):
            raise ValueError(f"a row must have {len(manifest.schema.features)} numbers")
        digests = {"manifest_digest": hashlib.sha256(manifest.SerializeToString()).digest()}
        first = Round(16384, 65537, PATHS_PRIMES, 3, 5, ROTATIONS)
        second = Round(8192, 2**40, SCORES_PRIMES, 3)
        keys = first.evaluation_keys() + second.evaluation_keys()
        for row in rows:
            with Conversation(channel) as talk:
                if "key_digest" not in digests:
                    talk.send("keys", keys, **digests)
                    digest = hashlib.sha256(b"silentwood keys 1" + first.plan() + second.plan() + keys)
                    digests["key_digest"] = digest.digest()
                    if talk.receive("accepted").key_digest != digests["key_digest"]:
                        raise RuntimeError("the server accepted other keys")
                query = [first.encrypt(first.from_slots(slots)) for slots in query_slots(row)]
                talk.send("query", b"".join(query), **digests)
                blocks = [
                    first.to_slots(block) for block in first.decrypt(talk.payload("challenge"), (20, 27))
                ]
                talk.send("reply", b"".join(second.encrypt(1 * (block[:8192] == 0)) for block in blocks))
                results = np.array(
                    [r[0] for r in second.decrypt(talk.payload("result"), (44, 50), scalar=True)]
                )
            yield np.where(results > 2**39, results - 2**40, results) / 2.0**manifest.scale_bits


if __name__ == "__main__":
    for answer in scores(sys.argv[1], [[float(text) for text in sys.argv[2:]]]):
        print(*answer)
