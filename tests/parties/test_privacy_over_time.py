"""What leaves one client and one server over several conversations, in every round of every kind.

No test here knows a circuit's steps, so a new kind of conversation needs only a line in `CASES`. Nothing can
seed the randomness under test, and each statistical check fails by chance less than once in 10^9 runs.
"""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from scipy import stats

from silentwood import ModelError, ProtocolError, RefusedError
from silentwood.fhe import codec
from silentwood.fhe.backends.noise import Estimator
from silentwood.fhe.backends.rns.evaluator import RnsEvaluator
from silentwood.fhe.backends.rns.seeds import expand_seed
from silentwood.fhe.client import encrypters
from silentwood.fhe.interfaces import Evaluator
from support.secrets import secret_coefficients
from support.tampering import rewritten
from support.wiretap import Case, Pair, payloads, shrink_rings

CHANCE = 1e-10
T = 65537
CASES = {
    "row": Case(outputs=10),
    "batch": Case(batch="full", outputs=2),
    "short batch": Case(batch="short", outputs=2),
    "paper": Case(outputs=2, circuit="paper"),
    "band of a row": Case(decides="band"),
    "band of a batch": Case(batch="full", decides="band"),
    "band of a short batch": Case(batch="short", decides="band"),
    "winner of a row": Case(outputs=3, decides="winner"),
    "winner of a batch": Case(batch="full", outputs=3, decides="winner"),
    "winner of a short batch": Case(batch="short", outputs=3, decides="winner"),
}
SLOW = CASES.keys() - {"row", "batch", "band of a row"}

every_case = pytest.mark.parametrize(
    "case",
    [pytest.param(case, id=name, marks=[pytest.mark.slow] * (name in SLOW)) for name, case in CASES.items()],
)


@pytest.fixture
def small_rings(monkeypatch):
    shrink_rings(monkeypatch)


@pytest.fixture
def operations(monkeypatch):
    """The ring and the name of each operation that a server performs on ciphertexts."""
    performed = []

    def recorded(name, operation):
        def record(self, *arguments, **options):
            performed.append((self.parameters, name))
            return operation(self, *arguments, **options)

        return record

    for name in {*Evaluator.__abstractmethods__, "combine"} - {"load_keys", "key_memory", "prepare"}:
        monkeypatch.setattr(RnsEvaluator, name, recorded(name, getattr(RnsEvaluator, name)))
    return performed


def secret_matrix(keyring):
    """Multiplies a polynomial by the secret, in the ring."""
    secret = secret_coefficients(keyring)
    places = np.arange(len(secret))
    return np.where(places >= places[:, None], 1, -1) * secret[places - places[:, None]]


def decrypted_challenges(pair):
    """As residues of T. A row's first challenge is given once, where the packed circuit holds it twice."""
    for number, (each, keyring) in enumerate(zip(pair.rounds[:-1], pair.keyrings, strict=False)):
        doubled = number == 0 and pair.terms.layout.manifest.circuit == "packed"
        for data in [] if each.scalar else chain(*pair.ciphertexts("server", number)):
            values = keyring.decrypt(data) % T
            yield values[: len(values) // 2] if doubled else values


def assert_independent(challenges):
    """Runs of values, even with a constant added, and single values repeat no more than by chance."""
    steps = [np.diff(values) % T for values in challenges]
    runs = np.sort(np.concatenate([(s[:-2] * T + s[1:-1]) * T + s[2:] for s in steps]))
    assert np.count_nonzero(runs[1:] == runs[:-1]) <= stats.poisson(len(runs) ** 2 / 2 / T**3).isf(CHANCE) + 1

    # A shuffle hides runs, but not which values there are. A value and its negative count as one.
    counts = np.float32([np.bincount(np.minimum(v, T - v), minlength=T // 2 + 1) for v in challenges])
    sizes = counts.sum(axis=1, dtype=np.float64)
    matches, expected = counts @ counts.T - np.diag(sizes), np.outer(sizes, sizes) / (T // 2)
    assert (np.abs(matches - expected) < 10 * np.sqrt(expected * (1 + np.eye(len(sizes))))).all()


@every_case
def test_what_a_client_decrypts_on_the_way_is_fresh_and_uniform(case, small_keys):
    """On the real rings, where a value's range shows. Rows have many paths, and a batch's sums are zero."""
    trees = 1 if case.batch else 900 if case.circuit == "packed" else 30
    pair = Pair(case, case.model(trees), encrypted=False).ask(2)
    if case.batch and not case.decides:
        # Enough for every value to come up.
        pair.ask(36 * T // (pair.rounds[0].answered * pair.rounds[0].keys.parameters.degree))
        assert np.bincount(np.concatenate(list(decrypted_challenges(pair))), minlength=T).all()
    # Zeros, and the small numbers beside those of a winner's tests, are the circuits' own tests' concern.
    least = case.outputs if case.decides == "winner" else 1
    challenges = [values[values >= least] for values in decrypted_challenges(pair)]
    assert_independent(challenges)
    for values in (*challenges, np.concatenate(challenges)):
        for digits in (values % 16, values % (T - 1) // 4096):
            assert stats.chisquare(np.bincount(digits, minlength=16)).pvalue > CHANCE / (4 * len(challenges))


def assert_apart(series, least):
    """Each row is that far from zero and from every other row, in root mean square."""
    products = series @ series.T / series.shape[1]
    squares = np.diag(products)
    distances = squares + squares[:, None] - 2 * np.abs(products) + np.diag(squares)
    assert distances.min() > least**2


@every_case
def test_all_that_a_server_sends_has_a_sanitiser_of_its_own(case, small_rings):
    """The scores are alike, so only their sanitisers tell them apart. A scalar's noise takes many queries."""
    pair = Pair(case, case.model(trees=1 if case.batch or case.decides else 20), threads=1).ask(
        2 if case.batch else 56
    )
    whole, seconds = [], []
    for number, (each, keyring) in enumerate(zip(pair.rounds, pair.keyrings, strict=True)):
        ring, answers = each.keys.parameters, pair.ciphertexts("server", number)
        residues = np.array([[codec.unpack_released(c, ring, each.scalar) for c in one] for one in answers])
        first, second = np.moveaxis(residues, 2, 0)
        phases = (first + second @ secret_matrix(keyring)) % ring.primes[0]
        # In units of Δ, as (conversations, ciphertexts, coefficients). Flooding alone is 0.144 of that.
        noises = (phases / ring.primes[0] * ring.plain_modulus + 0.5) % 1 - 0.5
        if each.scalar:
            assert_apart(noises[..., 0].T - noises[..., 0].mean(axis=0)[:, None], 0.06)
        else:
            whole += list(noises.reshape(-1, ring.degree))
        seconds += list(second.reshape(-1, ring.degree) / ring.primes[0] - 0.5)
    assert_apart(np.array(whole), 0.1)
    assert_apart(np.array(seconds), 0.2)


@every_case
def test_all_that_a_client_sends_is_a_fresh_encryption(case, small_rings, monkeypatch):
    """Its plaintexts repeat, within a conversation and between them. Children encrypt a batch of scores."""
    monkeypatch.setattr(encrypters, "spare_cores", lambda: 2)
    pair = Pair(case, case.model(trees=20, features=1 if case.decides else 3)).ask(2)
    seeds, phases = [], []
    for number, keyring in enumerate(pair.keyrings):
        ring, secret = keyring.plan.parameters, secret_matrix(keyring)
        keys = codec.unpack_keys(keyring.evaluation_keys, keyring.plan)
        sent = [codec.unpack_fresh(data, ring) for data in chain(*pair.ciphertexts("client", number))]
        seeds += [each.seed for each in chain(sent, [keys.public], *keys.switching.values())]
        for each in (*sent, keys.public):
            uniform = expand_seed(each.seed, ring.primes[:-1], ring.degree)[0]
            # Equal plaintexts differ here by their errors alone.
            phases.append(((each.body[0] + uniform @ secret) % ring.primes[0]).tobytes())
    secrets = [secret_coefficients(keyring).tobytes() for keyring in pair.keyrings]
    for drawn in (seeds, phases, secrets):
        assert len(set(drawn)) == len(drawn)


@every_case
def test_sizes_and_the_work_after_the_first_round_follow_from_the_manifest(case, small_rings, operations):
    """One model's leaves take a single bit, and the other's nearly all that there are."""
    seen = []
    for model in (case.model(trees=3, leaf=2.0**-20), case.model(trees=4, leaf=500 / 3)):
        pair = Pair(case, replace(model, base=model.base + 1), threads=1)
        operations.clear()
        sizes = [len(message) for _, message in pair.ask(1).logs[0]]
        later = [entry for entry in operations if entry[0] != pair.rounds[0].keys.parameters]
        seen.append((pair.terms.digest, sizes, later))
    assert later and seen[0] == seen[1]


@every_case
def test_a_model_is_refused_if_any_round_leaves_no_room_for_flooding(case, small_rings, monkeypatch):
    release = Estimator.release
    for ring in {each.keys.parameters for each in Pair(case, case.model()).rounds}:

        def noisy(self, estimate, *keys, ring=ring, **options):
            if self.parameters == ring:
                estimate = replace(estimate, spread=2.0**-59, peak=2.0**-59)
            return release(self, estimate, *keys, **options)

        monkeypatch.setattr(Estimator, "release", noisy)
        with pytest.raises((ModelError, RefusedError)) as refusal:
            Pair(case, case.model()).ask(1)
        assert refusal.type is ModelError or refusal.value.reason == "no_bulk"


def until_round(pair, conversation, number):
    """Carry a conversation up to that round, and return the messages that begin it."""
    flight = list(conversation.start())
    while True:
        number -= len(payloads([("client", message) for message in flight], "client"))
        if number < 0:
            return flight
        answers = [answer for message in flight for answer in pair.session.receive(message)]
        flight = [message for answer in answers for message in conversation.receive(answer)]


def damaged(flight, position):
    """The flight with residues above their prime, from that byte of its payload on."""

    def damage(_, body):
        start = position - body.chunk.offset
        if 0 <= start < len(body.chunk.data):
            data = body.chunk.data
            body.chunk.data = (data[:start] + b"\xff" * 16 + data[start + 16 :])[: len(data)]

    return [rewritten("client", message, damage) for message in flight]


def deliver(pair, messages):
    for message in messages:
        pair.session.receive(message)


def send_damaged(pair, conversation, flight, monkeypatch):
    with pytest.raises(ProtocolError):
        deliver(pair, damaged(flight, codec.SEED_BYTES))


def run_out_of_memory(pair, conversation, flight, monkeypatch):
    def load(*_):
        raise MemoryError

    with monkeypatch.context() as patch, pytest.raises((MemoryError, RefusedError)):
        patch.setattr(RnsEvaluator, "load", load)
        deliver(pair, flight)


WAYS_TO_LEAVE = [
    lambda pair, conversation, *_: deliver(pair, conversation.cancel()),
    lambda pair, *_: pair.session.close(),
    lambda pair, *_: deliver(pair, pair.client.greet().start()),
    send_damaged,
    run_out_of_memory,
]


@every_case
def test_once_a_challenge_has_left_nothing_gives_the_budget_back(case, small_rings, monkeypatch):
    rounds = len(Pair(case, case.model()).rounds)
    departures = [(number, leave) for number in range(1, rounds) for leave in WAYS_TO_LEAVE]
    pair = Pair(case, case.model(), budget=len(departures))
    for number, leave in departures:
        conversation = pair.conversation()
        leave(pair, conversation, until_round(pair, conversation, number), monkeypatch)
        pair.session.close()
        pair.session = pair.server.session()
    with pytest.raises(RefusedError, match="spent its budget"):
        pair.ask(1)


@every_case
def test_any_damaged_ciphertext_is_refused_alike_and_before_any_work(case, small_rings, operations):
    """The model tests only the middle one of three features."""
    pair, refusals = Pair(case, case.model(features=3), threads=1), set()
    for number, sent in enumerate(pair.terms.sent):
        for index in {len(sent.sizes) - 1} | (set() if number else {0, len(sent.sizes) // 2}):
            pair.session = pair.server.session()
            flight = until_round(pair, pair.conversation(), number)
            operations.clear()
            with pytest.raises(ProtocolError) as refusal:
                deliver(pair, damaged(flight, sum(sent.sizes[:index]) + codec.SEED_BYTES))
            assert not operations
            refusals.add(str(refusal.value))
    assert len(refusals) == 1


@every_case
def test_damaged_keys_are_refused_whether_or_not_the_model_needs_them(case, small_rings):
    """A model with no split needs next to none."""
    pair = Pair(case, case.model(leaf=0.0))
    sizes = pair.terms.sizes["keys"]
    for position in (
        sum(sizes[:at]) + end for at, size in enumerate(sizes) for end in (64, size // 2, size - 16)
    ):
        pair.session, conversation = pair.server.session(), pair.conversation()
        flight = list(conversation.start())
        if case.batch:
            flight = list(conversation.receive(*pair.session.receive(*flight)))
        with pytest.raises(ProtocolError, match="not below its prime"):
            deliver(pair, damaged(flight, position))
