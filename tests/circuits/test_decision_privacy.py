"""The privacy rules of docs/decisions.md, apart from those in `test_decision_views.py`.

Each check passes, and then fails on the faults that are planted for it.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

from silentwood.circuits import registry
from silentwood.circuits.decisions import edges
from silentwood.circuits.decisions.layout import DecidingLayout
from silentwood.circuits.decisions.plan import scoring_forest
from silentwood.circuits.decisions.program import DecidingProgram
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
from support.planting import assert_caught, setting, wrapping

T = 65537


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

FAULTS = {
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
    assert_caught(*FAULTS[rule], monkeypatch)
