"""Each GPU operation beside the CPU's, residue for residue. Subclass `Twins` with a `card` fixture."""

import numpy as np
import pytest

from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.interfaces import Weights
from silentwood.fhe.parameters import Parameters, ntt_primes

LARGEST = (1 << 51) - 1


def ring_of(degree, primes, plain_modulus=65537):
    return Parameters("insecure_twins", degree, plain_modulus, ntt_primes(degree, primes))


class Pair:
    """The GPU's kernels and the CPU's for one ring."""

    def __init__(self, card, parameters):
        from silentwood.fhe.backends.rns.gpu.device import cuda_backend

        backends = cuda_backend(card), open_backend("numba", threads=1)
        self.gpu, self.cpu = (backend.evaluator(parameters).kernels for backend in backends)
        self.ring, self.t = self.gpu.ring, parameters.plain_modulus
        self.degree, self.top = parameters.degree, parameters.top
        self.rng = np.random.default_rng(0)

    def residues(self, count, moduli):
        """By quarters: the largest centred residue, either end, any extreme, and uniform residues."""
        p = np.array([self.ring.moduli[index] for index in moduli])[:, np.newaxis]
        shape, quarter = (count, len(p), self.degree), self.degree // 4
        kinds = self.rng.integers(6, size=shape)
        kinds[..., :quarter], kinds[..., -quarter:] = 0, 6
        kinds[..., quarter : 2 * quarter] %= 2
        return np.choose(kinds, [p // 2, p // 2 + 1, 0, 1, p - 1, -LARGEST, self.rng.integers(p, size=shape)])

    def agree(self, operation, *operands, first=0):
        """An operand is (polynomials, moduli). The operation may give a list, and must change no operand."""
        values = [(self.residues(count, moduli), moduli) for count, moduli in operands]
        results = []
        for kernels in (self.gpu, self.cpu):
            arrays = [kernels.adopt(*operand) for operand in values]
            before = [self.gpu._card.download(array) for array in arrays if kernels is self.gpu]
            outs = operation(kernels, *arrays)
            for array, words in zip(arrays, before, strict=False):
                np.testing.assert_array_equal(self.gpu._card.download(array), words)
            results.append(
                [kernels.inverse(out, first) for out in (outs if isinstance(outs, list) else [outs])]
            )
        np.testing.assert_array_equal(*results, strict=True)

    def agree_on_transforms(self, coefficients):
        """Forward against the CPU's inverse, which alone knows the CPU's order; then back again."""
        level = coefficients.shape[1]
        expected = coefficients % np.array(self.ring.moduli[:level])[:, np.newaxis]
        transformed = self.gpu.forward(coefficients, level)
        theirs = self.cpu.adopt(self.gpu._card.download(transformed), range(level))
        np.testing.assert_array_equal(self.cpu.inverse(theirs), expected)
        np.testing.assert_array_equal(self.gpu.inverse(transformed), expected)


class Twins:
    parameters = ring_of(256, 3)

    @pytest.fixture(scope="class")
    @classmethod
    def pair(cls, card):
        return Pair(card, cls.parameters)

    def test_transforms(self, pair):
        coefficients = pair.residues(2, range(2))
        coefficients[1] = [[LARGEST], [-LARGEST]]
        pair.agree_on_transforms(coefficients)

    def test_the_inverse_at_its_greatest_growth(self, pair):
        halves = np.array(pair.ring.moduli[:2])[:, np.newaxis] // 2 * [[1], [-1]]
        entries = np.tile(halves, (1, 1, pair.degree))
        pair.agree(lambda kernels: kernels.adopt(entries, range(2)))

    def test_a_constant_is_adopted(self, pair):
        pair.agree(lambda kernels: kernels.adopt(np.full((1, 2, pair.degree), -LARGEST), range(2)))

    def test_one_row_serves_every_prime(self, pair):
        coefficients = pair.residues(2, [0])
        pair.agree(lambda kernels: kernels.forward(coefficients, pair.top))

    def test_linear(self, pair):
        factors, primes = [pair.ring.moduli[0] // 2, -(1 << 70)], range(2)
        pair.agree(lambda kernels, a, b: kernels.linear(a, b, factors), (2, primes), (1, primes))
        pair.agree(lambda kernels, b: kernels.linear(None, b, [-1]), (2, [0]))

    def test_tensor(self, pair):
        moduli = pair.ring.auxiliary(pair.top)
        operand = (2, moduli)
        pair.agree(lambda kernels, a, b: kernels.tensor(a, b, moduli[0]), operand, operand, first=moduli[0])

    def test_extension(self, pair):
        q, p = range(pair.top), pair.ring.auxiliary(pair.top)
        pair.agree(lambda kernels, x: kernels.convert(x, pair.ring.extension(q, p)), (2, q), first=p[0])

    def test_division(self, pair):
        q, p, ring = range(pair.top), pair.ring.auxiliary(pair.top), pair.ring
        pair.agree(lambda kernels, x, w: kernels.convert(x, ring.division(p, q, pair.t), w), (3, p), (3, q))
        pair.agree(lambda kernels, x: kernels.convert(x, ring.division(q[1:], q[:1]), x), (2, q))
        scaling = ring.division(ring.plain, q, ring.product(q))
        pair.agree(lambda kernels, x: kernels.convert(x, scaling), (1, ring.plain))

    @pytest.mark.parametrize("sources", [1, -1])
    def test_conversion_at_the_ends_of_its_range(self, pair, sources):
        """With several sources, an integer at the very end may become its neighbour across the tie."""
        ring, q = pair.ring, range(1 if sources == 1 else pair.top)
        whole, target = ring.product(q), ring.auxiliary(1)
        end, p = whole // 2, ring.moduli[target[0]]
        clear = end - (whole >> 52)
        integers = np.array([end, -end, clear, -clear, 0, 1, -1, end // 2] * (pair.degree // 8), dtype=object)
        x = pair.gpu.forward(np.array([[integers % ring.moduli[index] for index in q]], np.int64), len(q))
        got = pair.gpu.inverse(pair.gpu.convert(x, ring.extension(q, target)), target[0])[0, 0]
        across = np.where(abs(integers) > clear, integers - np.sign(integers) * whole, integers)
        assert ((got == integers % p) | (got == across % p)).all()

    @pytest.mark.parametrize(
        ("count", "element", "level", "plus"), [(2, 3, 0, True), (3, 1, 0, False), (2, -1, 1, False)]
    )
    def test_key_switching(self, pair, count, element, level, plus):
        primes, key = range(level or pair.top), (2 * pair.top, range(pair.top + 1))
        pair.agree(
            lambda kernels, a, *rest: kernels.switch_key(a, element % (2 * pair.degree), *rest),
            *((count, primes), key, (2, primes))[: 2 + plus],
        )

    def weights(self, pair):
        grid, t = np.zeros((3, 2, pair.degree), np.int64), pair.t
        grid[0, 0] = pair.rng.choice([t - 1, 1 - t, t // 2, t // 2 + 1, -(t // 2) - 1, 1, 0], pair.degree)
        grid[0, 1], grid[2, 1, [0, -1]] = t // 2, (1, -1)
        return Weights.from_dense(grid)

    def test_encoding(self, pair):
        weights = self.weights(pair)
        pair.agree(lambda kernels: kernels.encode(weights, 2))

    def test_products_of_ciphertexts_at_a_higher_level(self, pair):
        chosen, pairs = np.array([[1, 0], [-1, -1], [-1, 1]]), (2, range(2))
        pair.agree(lambda kernels, a, b, x: kernels.products([a, b], x, chosen), pairs, pairs, (2, [0]))

    @pytest.mark.parametrize("batch", [1, 1 << 30])
    def test_dot_products_in_batches(self, pair, batch, monkeypatch):
        monkeypatch.setattr("silentwood.fhe.backends.rns.gpu.device.BATCH_BYTES", batch)
        weights = self.weights(pair)
        pair.agree(lambda kernels, a, b: kernels.dot([a, b], weights), (2, [0]), (2, [0]))

    def test_weights_with_no_plaintext(self, pair):
        weights = Weights.from_dense(np.zeros((2, 1, pair.degree), np.int64))
        assert pair.gpu.encode(weights, 2).shape == (0, 2, pair.degree)
        pair.agree(lambda kernels, a: kernels.dot([a], weights), (2, [0]))
