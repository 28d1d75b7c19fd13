"""The scripts of the operations on whole arrays. `Kernels` says what each computes.

A script runs on its operands in the order in which it takes them, and the outputs come last.

Transforms are most of the cost, so neighbouring operations share them. A product is scaled, relinearised and
dropped with one last transform, and Horner's rule divides its first polynomial only once: each saves about a
fifth. A transform is fused with the products that follow it, so that a key streams in from memory while the
butterflies run. Only one operand of a product moves to the auxiliary modulus, which then needs no more primes
than the ciphertext has.
"""

import math
from collections.abc import Sequence
from itertools import product

from silentwood.fhe.backends.rns.cpu.script import Grid, Place, Script, Term
from silentwood.fhe.backends.rns.ring import Conversion

# The polynomials and the moduli of an array.
Shape = tuple[int, int]


def _under(grid: Grid, row: int) -> list[Place]:
    return [polynomial[row] for polynomial in grid]


def transform(script: Script, shape: Shape, first: int, back: bool) -> None:
    for source, target in zip(script.operand(*shape), script.operand(*shape), strict=True):
        for row in range(shape[1]):
            script.task()
            (script.inverse if back else script.forward)(first + row, source[row], target[row])


def linear(script: Script, a_count: int, b_shape: Shape, level: int) -> None:
    """The factors come first. They may be secret and fresh, and so are no part of the script."""
    factors, a, b = (
        [script.number() for _ in range(level)],
        script.operand(a_count, level),
        script.operand(*b_shape),
    )
    for index, target in enumerate(script.operand(a_count or b_shape[0], level)):
        for prime, factor in enumerate(factors):
            script.task()
            terms = [
                Term(x[index][prime], given=scale) for x, scale in ((a, None), (b, factor)) if index < len(x)
            ]
            script.mix(prime, target[prime], terms)


def tensor(script: Script, level: int, first: int) -> None:
    arrays = [script.operand(count, level) for count in (2, 2, 3)]
    for row in range(level):
        script.task()
        script.tensor(first + row, *(_under(array, row) for array in arrays))


def _digits(script: Script, conversion: Conversion, x: Grid, digits: Grid) -> None:
    """The y of a conversion, from the last rows of each polynomial."""
    for source, target in zip(x, digits, strict=True):
        for row, prime in enumerate(conversion.sources):
            script.task()
            script.inverse(prime, source[row - len(target)], target[row], conversion.pre[row])


def _lift(
    script: Script,
    conversion: Conversion,
    digits: Sequence[Place],
    row: int,
    target: Place,
    scale: int = 1,
    plus: Sequence[Term] = (),
) -> None:
    """One row of a conversion's coefficients but for w, with further terms, and all of it times a scale."""
    parts = zip(digits, conversion.matrix[row], conversion.sources, strict=True)
    terms = [*(Term(digit, factor, source=source) for digit, factor, source in parts), *plus]
    scaled = [term._replace(factor=term.factor * scale) for term in terms]
    script.mix(conversion.targets[row], target, scaled, conversion.wrap[row] * scale * (len(digits) > 1))


def convert(script: Script, conversion: Conversion, x_shape: Shape, w_shape: Shape) -> None:
    x, w = script.operand(*x_shape), script.operand(*w_shape)
    out, digits = (
        script.operand(len(x), len(conversion.targets)),
        script.work(len(x), len(conversion.sources)),
    )
    _digits(script, conversion, x, digits)
    for index, (row, prime) in product(range(len(x)), enumerate(conversion.targets)):
        script.task()
        target = out[index][row]
        _lift(script, conversion, digits[index], row, target)
        script.forward(prime, target, target)
        if w:
            script.mix(prime, target, [Term(target), Term(w[index][row], conversion.own[row])])


def _key_products(
    script: Script,
    prime: int,
    digits: Sequence[Place],
    key: Grid,
    sums: Sequence[Place],
    own: Place | None = None,
) -> None:
    """Add the digits times the key under one prime. `own` is the transform of that prime's own digit."""
    row = -1 if prime == script.ring.special else prime
    for index, digit in enumerate(digits):
        known = own if index == prime else None
        pair = _under(key[2 * index : 2 * index + 2], row)
        script.accumulate(prime, known or digit, pair, sums, transformed=known is not None)


def switch_key(script: Script, shape: Shape, key_shape: Shape, present: Sequence[bool]) -> None:
    """The operands are a, the key, the automorphism's order, and a term for each turn, if it is `present`.

    Sums are P times a ciphertext, under the special prime P too. Between turns only the second polynomial is
    divided, as the next digits, and the first stays in its sums until the end.
    """
    (count, level), special = shape, script.ring.special
    a, key, ((order,),) = script.operand(*shape), script.operand(*key_shape), script.operand(1, 1)
    terms, out = [script.operand(2 * there, level) for there in present], script.operand(2, level)
    scale = script.ring.moduli[special]
    inverses = [pow(scale, -1, p) for p in script.ring.moduli[:level]]
    (moved,), digits, sums = script.work(1, level), script.work(2, level + 1), script.work(3, level + 1)
    for prime in range(level):
        script.task()
        script.mix(prime, moved[prime], [Term(a[-1][prime], order=order)])
        script.inverse(prime, moved[prime], digits[0][prime])
    for turn, term in enumerate(terms):
        pair, following = [sums[turn % 2], sums[2]], digits[1 - turn % 2]
        for row, prime in ((level, special), *enumerate(range(level))):
            script.task()
            for side, total in enumerate(_under(pair, row)):
                parts = [Term(term[side][row], scale)] if term and row < level else []
                if turn and not side:
                    parts.append(Term(sums[1 - turn % 2][row], order=order))
                elif not turn and row < level and side < count - 1:
                    parts.append(Term(a[side][row], scale, order))
                script.mix(prime, total, parts)
            own = None if turn or row == level else moved[row]
            _key_products(script, prime, digits[turn % 2][:level], key, _under(pair, row), own)
            if turn + 1 < len(terms):
                digit = following[row]
                script.mix(prime, digit, [Term(pair[1][row], order=order)])
                script.inverse(prime, digit, digit)
                if row < level:
                    script.mix(
                        prime, digit, [Term(digit, inverses[row]), Term(following[-1], -inverses[row])]
                    )
            elif row == level:
                for total in _under(pair, row):
                    script.inverse(prime, total, total)
    for (prime, inverse), side in product(enumerate(inverses), range(2)):
        script.task()
        remainder = script.scratch[0]
        script.forward(prime, pair[side][-1], remainder)
        script.mix(prime, out[side][prime], [Term(pair[side][prime], inverse), Term(remainder, -inverse)])


def multiply(script: Script, level: int, others: int, key_shape: Shape, plus: bool, low: int) -> None:
    """The operands are a, the key, `plus` and the others. `low` is the level, or one below it.

    It gives the residues of `Kernels.multiply`. But whatever is made as coefficients stays so until the last
    division, and then one transform serves the scaling, the key switch and the drop.
    """
    ring, q, p = script.ring, range(level), script.ring.auxiliary(level)
    a, key, addend = script.operand(2, level), script.operand(*key_shape), script.operand(2 * plus, level)
    bs, outs = ([script.operand(2, rows) for _ in range(others)] for rows in (level, low))
    moving, scaling = ring.division(q, p, ring.product(p)), ring.division(p, q, ring.plain_modulus)
    there, back, scale = ring.extension(q, p), ring.extension(p, q), ring.moduli[ring.special]
    digits, a_p, a_q, b_p = (script.work(2, level) for _ in range(4))
    products, sums = script.work(3, level), script.work(2, level + 1)
    spare = script.scratch[0]

    _digits(script, moving, a, digits)
    # Under P it is times `back.pre`, so that its coefficients are the digits of the way back.
    for side, row in product(range(2), q):
        script.task()
        _lift(script, moving, digits[side], row, products[side][row], back.pre[row])
        script.forward(p[row], products[side][row], a_p[side][row])
    for side, prime in product(range(2), q):
        script.task()
        _lift(script, back, products[side], prime, spare, scaling.own[prime] * scale)
        script.forward(prime, spare, a_q[side][prime])

    for b, out in zip(bs, outs, strict=True):
        _digits(script, there, b, digits)
        for side, row in product(range(2), q):
            script.task()
            _lift(script, there, digits[side], row, spare)
            script.forward(p[row], spare, b_p[side][row])
        for row, prime in enumerate(p):
            script.task()
            script.tensor(prime, _under(a_p, row), _under(b_p, row), script.scratch)
            factor = scaling.pre[row] * pow(back.pre[row], -1, ring.moduli[prime])
            for source, target in zip(script.scratch, _under(products, row), strict=True):
                script.inverse(prime, source, target, factor)
        for prime in q:
            script.task()
            script.tensor(prime, _under(a_q, prime), _under(b, prime), [*_under(sums, prime), spare])
            for total, term in zip(_under(sums, prime), _under(addend, prime), strict=False):
                script.mix(prime, total, [Term(total), Term(term, scale)])
            script.inverse(prime, spare, spare, pow(scale, -1, ring.moduli[prime]))
            _lift(script, scaling, products[2], prime, digits[0][prime], plus=[Term(spare)])
        _relinearise(script, scaling, products, digits[0], key, sums, out)
        addend = []


def _relinearise(
    script: Script,
    scaling: Conversion,
    products: Grid,
    digits: Sequence[Place],
    key: Grid,
    sums: Grid,
    out: Grid,
) -> None:
    """`out` is `sums` and the key products over P, plus the scaled `products`, over any dropped prime."""
    ring, level, low, spare = script.ring, len(digits), len(out[0]), script.scratch[0]
    inverses = [pow(ring.moduli[ring.special], -1, prime) for prime in ring.moduli[:level]]
    script.task()
    for place in _under(sums, level):
        script.mix(ring.special, place, [])
    _key_products(script, ring.special, digits, key, _under(sums, level))
    for place in _under(sums, level):
        script.inverse(ring.special, place, place)
    for prime in reversed(range(level)):
        script.task()
        _key_products(script, prime, digits, key, _under(sums, prime))
        for total, lifted in zip(sums, products, strict=False) if prime == low else ():
            script.inverse(prime, total[prime], spare, inverses[prime])
            plus = [Term(spare), Term(total[level], -inverses[prime])]
            _lift(script, scaling, lifted, prime, total[prime], plus=plus)
    for side, prime in product(range(2), reversed(range(low))):
        script.task()
        total, divisor = sums[side], pow(math.prod(ring.moduli[low:level]), -1, ring.moduli[prime])
        plus = [Term(total[level], -inverses[prime]), *(Term(dropped, -1) for dropped in total[low:level])]
        _lift(script, scaling, products[side], prime, spare, divisor, plus)
        script.forward(prime, spare, spare)
        script.mix(prime, out[side][prime], [Term(spare), Term(total[prime], inverses[prime] * divisor)])
