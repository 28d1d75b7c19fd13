"""The privacy rules of docs/decisions.md. Each check passes, and then fails on the faults planted for it.

A client's view has one distribution for each label if, given the label, all that it decrypts is what someone
who knew only the label would draw: independent uniform values, with zeros at uniform places. The checks hold
views to that, for scores that are as alike and as unlike as they can be. Nothing can seed the randomness
under test, so each check fails by chance about once in 10^9 runs.
"""

import math
from dataclasses import replace
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from silentwood.circuits import registry
from silentwood.circuits.bulk.program import BulkProgram
from silentwood.circuits.decisions import answering, edges, forms, program
from silentwood.circuits.decisions.digits import DIGITS
from silentwood.circuits.decisions.layout import DecidingLayout
from silentwood.circuits.decisions.plan import scoring_forest
from silentwood.circuits.decisions.program import DecidingProgram
from silentwood.circuits.packed.program import PackedProgram
from silentwood.errors import ModelError
from silentwood.fhe import codec, randomness
from silentwood.fhe.backends import noise
from silentwood.fhe.backends.clear import ClearBackend
from silentwood.fhe.backends.registry import open_backend
from silentwood.fhe.backends.rns.evaluator import RnsEvaluator
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import Parameters, ntt_primes
from silentwood.forest import links
from silentwood.forest.decisions import checked_bands
from silentwood.forest.formulas.expressions import formula_of, input_at, table
from silentwood.forest.order_keys import order_key
from silentwood.parties import terms
from silentwood.parties.client.key_store import KeyStore
from silentwood.parties.errors import RefusedError
from silentwood.parties.server.offers import Edition, Offering
from support import forests
from support.decisions import banded, batch_plan, decided, keys_for, labelled, lookup, row_plan
from support.local import LocalRun

CHANCE = 1e-13
T = 65537
# Each non-zero value's logarithm, so that a ratio is a difference.
LOGARITHMS = np.zeros(T, dtype=np.int64)
LOGARITHMS[[pow(3, power, T) for power in range(T - 1)]] = np.arange(T - 1)
SINGLE_ROWS = 60


def assert_uniform(values, size):
    """No value is too common, and nor is any sixteenth of the range."""
    values = np.ravel(values)
    for bins, share in ((values, 1 / size), (values * 16 // size, -(-size // 16) / size)):
        most = np.unique(bins, return_counts=True)[1].max()
        assert stats.binom.sf(most - 1, len(values), share) * math.ceil(1 / share) > CHANCE


def assert_independent(values, size):
    """Of (variables, samples). A value that is used twice shows in the differences between its two places."""
    assert_uniform(values, size)
    for lag in {1, 2, DIGITS} & set(range(len(values))):
        assert_uniform((values[lag:] - values[:-lag]) % size, size)
    for lag in {1, 256} & set(range(values.shape[1])):
        assert_uniform((values[:, lag:] - values[:, :-lag]) % size, size)


def assert_blinded(counts):
    """Of (counts, samples): all but the zeros are independent, and uniform among the non-zero values."""
    drawn = np.random.default_rng(0).integers(T - 1, size=counts.shape)
    assert_independent(np.where(counts, LOGARITHMS[counts], drawn), T - 1)
    assert_uniform(counts[counts > 0] - 1, T - 1)


def view(plan, row):
    """All that a client decrypts after round 1, over many samples of one row, each as (..., samples).

    That is the masked scores, each deciding round's (groups, outputs), and for single rows their raw slots.
    """
    layout, run, seen = plan.layout, LocalRun(plan), [[], *([] for _ in plan.layout.packings)]
    slots, answer = [], run.program.answer

    def recorded(number, *arguments):
        answered, state = answer(number, *arguments)
        keyring, scalar = run.keyrings[number], layout.rounds[number].scalar
        values = list(map(keyring.decrypt_scalar if scalar else keyring.decrypt, answered))
        if number == 1:
            seen[0].append(np.reshape(values, (-1, layout.rows)))
        elif number:
            packing = layout.packings[number - 2]
            seen[number - 1].append(np.stack(list(packing.unpack(values))))
            if number == 2 and layout.rows == 1:
                used = packing.copies * packing.groups * packing.inputs
                assert not np.array(values)[:, used:].any()
                slots.append(np.array(values)[: packing.outputs // packing.copies, :used].ravel())
        return answered, state

    run.program.answer = recorded
    for _ in range(SINGLE_ROWS if layout.rows == 1 else 2):
        run.query(row if layout.rows == 1 else np.tile(row, (layout.rows, 1)))
    if slots:
        assert_independent(np.transpose(slots), T)
    masked, *rounds = (np.concatenate(each, axis=-1) for each in seen)
    assert_independent(masked, layout.modulus)
    assert_uniform(masked % 256, 256)
    return rounds


def scores_in_one_band_look_alike(plan):
    """One is the least step above an edge, and one is as far from it as a score can be."""
    scores = [-400, 2.0**-28, 400]
    made = plan(banded(scores, [-1, 0, 400]))
    for row in keys_for(3)[1:]:
        ((counts,),) = view(made, row)
        zeros = counts.reshape(3, DIGITS, -1) == 0
        assert (zeros.sum(axis=1).T == [1, 1, 0]).all()
        assert_independent(zeros[:2].argmax(axis=1), DIGITS)
        assert_blinded(counts)


def rankings_with_one_winner_look_alike(plan):
    """The losers are in one order and all but tied, or in the other and far apart."""
    made = plan(labelled([[0, 2.0**-24, 2.0**-25], [-1, 200, -200]]))
    for row in keys_for(2):
        pairs, (last,) = view(made, row)
        counts, payloads = pairs[:, :DIGITS], pairs[:, DIGITS:]
        zeros = counts == 0
        assert (zeros.sum(axis=1) == 1).all()
        assert_independent(zeros.argmax(axis=1), DIGITS)
        assert_blinded(counts.reshape(3 * DIGITS, -1))
        outcomes = (zeros * payloads).sum(axis=1)
        assert_uniform(outcomes.T @ [1, 3, 9], 27)
        assert_uniform(payloads[~zeros], T)
        both = ~zeros & (payloads > 0)
        assert_uniform((LOGARITHMS[payloads] - LOGARITHMS[counts])[both] % (T - 1), T - 1)
        assert ((last == 0).T == [False, True, False]).all()
        assert_blinded(last)


def every_offer_decides():
    narrow, wide = (lookup([0, 1], bits) for bits in (32, 64))
    edition = Edition(
        edges.deciding(replace(narrow, wide=wide), checked_bands([0.5], None)), Offering(), ClearBackend()
    )
    offers = [*edition.widest, *edition.plan_narrow()]
    assert len(offers) >= 4
    for offer in offers:
        assert offer.terms.layout.manifest.schema.decides
        assert isinstance(offer.plan().bind(ClearBackend()), DecidingProgram)
    with pytest.raises(ModelError, match="only give scores"):
        Edition(edition.forest, Offering(circuit="paper"), ClearBackend())
    for understood in ([], ["formulas"]):
        with pytest.raises(RefusedError, match="upgrade"):
            terms.check_understood(edition.widest.row.terms.message, understood)


def the_manifest_has_only_the_labels():
    """Links, scales, formulas, counts of scores and edges all differ."""
    calibration = formula_of([table(input_at(0), [0, 1], [5, 2])])
    models = [
        banded([0, 1], [0.5]),
        banded([0, 1e9], [12345], link="exp", link_scale=1e-8),
        banded([0, 1], [3], link="formula", formula=calibration),
        banded([[0, 1], [1, 0]], [0.2], link="softmax", classes=("no", "yes")),
        labelled([-1e-3, 1e-3], "sigmoid", link_scale=0.5),
        labelled([[0, 1], [1, 0]], "identity"),
    ]
    for describe in (lambda model: row_plan(model).layout.manifest, registry.describe_bulk):
        assert len({terms.write_manifest(describe(model)).SerializeToString() for model in models}) == 1


def each_round_has_a_key_of_its_own():
    plans = row_plan(labelled(np.eye(3))).layout.key_plans
    assert len({keyring.secret() for keyring in KeyStore(SealKeyring).get(plans).keyrings}) == 4


def any_answer_gets_one_shape_of_reply_and_some_label():
    random = np.random.default_rng(0)
    for forest in (banded([0, 1], [0.2, 0.5]), labelled(np.eye(3))):
        for layout in (row_plan(forest).layout, batch_plan(forest).layout):
            for low, high in ((0, 1), (0, 2), (T - 1, T), (0, T), (2**39, 2**40)):
                for number, each in enumerate(layout.rounds[1:], 1):
                    size = (each.answered,) if each.scalar else (each.answered, 256)
                    answers = list(random.integers(low, high, size) % each.keys.parameters.plain_modulus)
                    if number + 1 < len(layout.rounds):
                        reply = np.array(list(layout.respond(number, answers)))
                        assert reply.shape == (layout.rounds[number + 1].sent, 256)
                        assert set(np.unique(reply)) <= {0, 1}
                indices = layout.decode(answers)
                assert indices.size == layout.rows and set(np.unique(indices)) <= {0, 1, 2}


def a_vote_on_an_edge_stays_below_it():
    """Each of these hundred votes is rounded up, so that fifty of them pass one half."""
    trees = [forests.stump(0, [order_key(vote + 1.5)], 0, 0.01) for vote in range(100)]
    regressor = forests.forest(1, trees)
    voting = replace(regressor, schema=replace(regressor.schema, classes=(0, 1)))
    for model in (regressor, voting):
        banding = edges.deciding(model, checked_bands([0.1, 0.5], None))
        assert decided(row_plan(banding), keys_for(52)[[10, 11, 50, 51]]) == [0, 1, 1, 2]
    half = [0.5, 0.5 + links.TIE, 0.5 + 2 * links.TIE]
    for forest in (labelled(half, "identity"), banded(half, [0.5], classes=(0, 1))):
        assert decided(row_plan(forest), keys_for(3)) == [0, 0, 1]
    votes = [[0.5, 0.5 + links.VOTE_TIE * ties, 0] for ties in (0, 1, 2)]
    for scores in (votes, np.array(votes)[:, :2]):
        assert decided(row_plan(labelled(scores, "identity")), keys_for(3)) == [0, 0, 1]


def all_that_leaves_is_flooded(plan):
    run, budgets = LocalRun(plan(labelled(np.eye(3))), open_backend("numba", 1)), []
    for keyring in run.keyrings[2:]:

        def decrypt(data, keyring=keyring, plain=keyring.decrypt):
            residues = codec.unpack_released(data, keyring.plan.parameters, scalar=False)
            budgets.append(keyring.noise_budget(residues[:, None]))
            return plain(data)

        keyring.decrypt = decrypt
    run.query(keys_for(1)[0] if run.layout.rows == 1 else keys_for(1))
    assert len(budgets) == sum(each.answered for each in run.layout.rounds[2:]) and max(budgets) <= 1


def a_ring_with_no_room_for_flooding_is_refused():
    with pytest.raises(ModelError, match="flooding"):
        row_plan(banded([0, 1], [0.5]), Parameters("insecure_short", 8192, T, ntt_primes(8192, 4, 1 << 32)))


def setting(owner, name, value):
    return lambda patch: patch.setattr(owner, name, value)


def wrapping(owner, name, wrap):
    return lambda patch: patch.setattr(owner, name, wrap(getattr(owner, name)))


def drawing(module, **replaced):
    """Faulty randomness, for one module alone."""
    return setting(module, "randomness", SimpleNamespace(**vars(randomness) | replaced))


def below_for(chosen, faulty):
    """`below`, which goes wrong for the bounds that are `chosen`."""
    return lambda bound, count: (faulty if chosen(bound) else randomness.below)(bound, count)


def zeros(_, count):
    return np.zeros(count, dtype=np.int64)


def repeated(bound, count):
    return np.full(count, randomness.below(bound, 1)[0])


def score_masks(faulty):
    return drawing(program, below=below_for(lambda bound: bound > T, faulty))


def outcome_masks(faulty):
    return drawing(program, below=below_for(lambda bound: bound < T, faulty))


def shifts(faulty):
    return drawing(forms, below=below_for(lambda bound: bound == DIGITS, faulty))


def one_shift_for_a_querys_tests(patch):
    kept, draw = cache(forms._shifted), DecidingProgram._draw_masks
    patch.setattr(forms, "_shifted", kept)
    patch.setattr(DecidingProgram, "_draw_masks", lambda self: kept.cache_clear() or draw(self))


def one_mask_for_all_of_a_row(field):
    def wrap(draw):
        def drawn(self):
            masks = draw(self)
            return masks._replace(
                **{field: np.broadcast_to(getattr(masks, field)[0], getattr(masks, field).shape)}
            )

        return drawn

    return wrapping(DecidingProgram, "_draw_masks", wrap)


def one_blind_for_a_rows_counts(patch):
    def blinded(counts, modulus):
        forms_, rows = counts.constants.shape
        return counts.times(np.tile(randomness.non_zero(modulus, rows), (forms_, 1)))

    patch.setattr(forms, "_blinded", blinded)


def the_cover_is_the_blind(patch):
    kept, test = cache(randomness.non_zero), program.masked_test
    drawing(forms, non_zero=kept, below=below_for(lambda bound: bound == T, kept))(patch)
    patch.setattr(program, "masked_test", lambda *arguments: kept.cache_clear() or test(*arguments))


def the_last_round_is_not_blinded(patch):
    wrapping(forms, "_blinded", lambda real: lambda c, t: c if len(c.constants) == 3 else real(c, t))(patch)


def scores_leave_bare(patch):
    for scoring in (PackedProgram, BulkProgram):
        wrapping(scoring, "finish", lambda finish: lambda *arguments: finish(*arguments[:5]))(patch)


def published(name):
    def wrap(real):
        def leaky(forest, bands):
            made = real(forest, bands)
            return replace(made, schema=replace(made.schema, **{name: getattr(forest.schema, name)}))

        return leaky

    return lambda patch: patch.setattr("support.decisions.deciding", wrap(edges.deciding))


def flooding_only(kept):
    """The other of `release` and `releaser` adds none."""

    def plant(patch):
        flooded_zero = RnsEvaluator._flooded_zero

        def zero(self, *arguments, is_early=False):
            drawn = flooded_zero(self, *arguments)
            return drawn if is_early == (kept == "releaser") else self.subtract(drawn, drawn)

        def ahead(self, keys, scalar=False):
            made = zero(self, keys, keys.plan.public, scalar, is_early=True)
            return partial(self.release, keys=keys, scalar=scalar, _zero=made)

        patch.setattr(RnsEvaluator, "_flooded_zero", zero)
        patch.setattr(RnsEvaluator, "releaser", ahead)

    return plant


NO_FLOODING = setting(randomness, "flooding", lambda _, level, count: np.zeros((level, count), int))
IN_BOTH_VIEWS = [
    scores_leave_bare,
    score_masks(lambda bound, count: randomness.below(bound // 16, count)),
    score_masks(lambda bound, count: randomness.below(bound, count) >> 8 << 8),
    score_masks(cache(randomness.below)),
    shifts(zeros),
    shifts(cache(randomness.below)),
    one_shift_for_a_querys_tests,
    drawing(forms, non_zero=lambda _, count: np.ones(count, dtype=np.int64)),
    drawing(forms, non_zero=lambda _, count: randomness.non_zero(256, count)),
    one_blind_for_a_rows_counts,
]
IN_A_ROWS_VIEW = [drawing(answering, below=zeros), drawing(answering, below=cache(randomness.below))]
IN_A_BATCHS_VIEW = [score_masks(repeated), shifts(repeated)]
IN_A_WINNERS_VIEW = [
    one_mask_for_all_of_a_row("scores"),
    outcome_masks(zeros),
    drawing(forms, below=below_for(lambda bound: bound == T, zeros)),
    the_cover_is_the_blind,
    the_last_round_is_not_blinded,
]

FAULTS = {
    "one band, rows": (
        partial(scores_in_one_band_look_alike, row_plan),
        [scores_leave_bare, shifts(zeros), *IN_A_ROWS_VIEW],
    ),
    "one band, batches": (
        partial(scores_in_one_band_look_alike, batch_plan),
        IN_BOTH_VIEWS + IN_A_BATCHS_VIEW,
    ),
    "one winner, rows": (partial(rankings_with_one_winner_look_alike, row_plan), [outcome_masks(zeros)]),
    "one winner, batches": (
        partial(rankings_with_one_winner_look_alike, batch_plan),
        [*IN_BOTH_VIEWS, *IN_A_WINNERS_VIEW, one_mask_for_all_of_a_row("outcomes"), outcome_masks(repeated)],
    ),
    "offers": (
        every_offer_decides,
        [
            wrapping(edges, "deciding", lambda real: lambda f, b: replace(real(f, b), wide=f.wide)),
            wrapping(registry, "compile_bulk", lambda real: lambda f, *rest: real(scoring_forest(f), *rest)),
            wrapping(
                registry,
                "compile_plan",
                lambda real: lambda f, c: real(f if c == "packed" else scoring_forest(f), c),
            ),
            setting(terms, "DECIDING_LINKS", ()),
        ],
    ),
    "manifest": (
        the_manifest_has_only_the_labels,
        [
            published("link_scale"),
            published("formula"),
            wrapping(
                registry,
                "describe_bulk",
                lambda real: lambda f: replace(real(f), repetition=abs(f.edges[0]) % 999),
            ),
            lambda patch: patch.setattr(
                "support.decisions.scoring_forest", lambda f: replace(scoring_forest(f), edges=())
            ),
        ],
    ),
    "keys": (
        each_round_has_a_key_of_its_own,
        [wrapping(KeyStore, "__init__", lambda real: lambda self, keyring: real(self, cache(keyring)))],
    ),
    "any bytes": (
        any_answer_gets_one_shape_of_reply_and_some_label,
        [
            setting(
                DecidingLayout,
                "decode",
                lambda self, answers: (next(self.packings[-1].unpack(answers)) == 0).sum(axis=0),
            ),
            wrapping(
                DecidingLayout,
                "respond",
                lambda real: lambda self, n, a: real(self, n, a) if np.any(a) else [],
            ),
        ],
    ),
    "ties": (
        a_vote_on_an_edge_stays_below_it,
        [
            setting(edges, "_band_margin", lambda *_: 0),
            setting(edges, "_band_margin", lambda *_: 4),
            setting(edges, "_units", lambda *_: 0),
            setting(links, "tie", lambda _: links.TIE),
        ],
    ),
    "flooding, rows": (
        partial(all_that_leaves_is_flooded, row_plan),
        [flooding_only("release"), flooding_only("releaser")],
    ),
    "flooding, batches": (partial(all_that_leaves_is_flooded, batch_plan), [NO_FLOODING]),
    "margin": (a_ring_with_no_room_for_flooding_is_refused, [setting(noise, "FLOODING_BUDGET", 40)]),
}


@pytest.mark.parametrize("rule", FAULTS)
def test_a_rule_holds_and_its_planted_faults_are_caught(rule, monkeypatch):
    check, faults = FAULTS[rule]
    check()
    for number, plant in enumerate(faults):
        with monkeypatch.context() as patch:
            plant(patch)
            try:
                check()
            except (AssertionError, pytest.fail.Exception):
                continue
        pytest.fail(f"fault {number} was not caught")
