"""docs/wire-format.md has the code's numbers, and a client written from it gets XGBoost's answer."""

import ast
import hashlib
import json
import runpy
import sys
import zlib
from pathlib import Path

import grpc
import numpy as np
import pytest
import xgboost

import silentwood
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.registry import BULK_CIRCUITS, layout_for
from silentwood.fhe import codec
from silentwood.fhe.client.keyring import SealKeyring
from silentwood.fhe.parameters import DECISIONS, SPECTRUM, KeyPlan
from silentwood.fhe.sealio import seal_context
from silentwood.forest.formulas import language
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import CLASSIFIER_LINKS, MAX_FEATURES, REGRESSOR_LINKS, Feature, Schema
from silentwood.parties.client.key_store import KeyStore
from silentwood.parties.terms import key_digest
from silentwood.protos.silentwood_pb2 import Manifest as ManifestMessage
from support import vectors
from support.blake2 import blake2b
from support.rings import INSECURE_PATHS, INSECURE_SCORES

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "wire-format.md").read_text(encoding="utf-8")
EXAMPLE = ROOT / "examples" / "wire_client.py"
VECTORS = json.loads((ROOT / "docs" / "wire-vectors.json").read_bytes())
OFFERS = [("packed", 16), ("packed", 32), ("packed", 64), *((name, "any") for name in BULK_CIRCUITS)]


def table(heading):
    """The rows of the table whose first line begins so."""
    [block] = [block for block in PAGE.split("\n\n") if block.startswith(f"| {heading}")]
    return [
        [cell.strip() for cell in line.replace("`", "").split("|")[1:-1]] for line in block.splitlines()[2:]
    ]


def texts(rows):
    return [list(map(str, row)) for row in rows]


def layout(circuit, bits):
    bounds = {"low": 0.0, "high": 1.0} if bits == 16 else {}
    schema = Schema((Feature("x", 0, **bounds),), 1, False, 1, bits=32 if bits == "any" else bits)
    return layout_for(Manifest(schema, circuit, 28, 1))


def plans(circuit, bits):
    return layout(circuit, bits).key_plans


def rings():
    scoring = {plan.parameters.name: plan.parameters for offer in OFFERS for plan in plans(*offer)}
    return scoring | {DECISIONS.name: DECISIONS}


def ring_rows():
    return [(name, r.degree, r.plain_modulus, ", ".join(map(str, r.primes))) for name, r in rings().items()]


def plan_rows():
    for offer in OFFERS:
        for number, plan in enumerate(plans(*offer), 1):
            rotations = " ".join(f"{step}:{level}" for step, level in plan.rotations)
            levels = plan.public, plan.relinearisation, rotations
            yield *offer, number, plan.parameters.name, *levels, codec.keys_size(plan)


def size_rows():
    for name, ring in rings().items():
        widths = [width for _, width in codec._released_parts(ring, False)]
        yield name, *widths, codec.fresh_size(ring), *(codec.released_size(ring, s) for s in (False, True))


def seed_rows():
    context = seal_context(ring := rings()["packed_paths"])
    for start in ("00 00", "88 d2"):
        zeros = codec.Seeded(np.zeros((ring.top, ring.degree), np.int64), bytes.fromhex(start) + bytes(62))
        uniform = context.residues(context.expanded(zeros))[1]
        yield start, uniform[0, 0], uniform[0, 16314], uniform[-1, -1]


def order_key_rows():
    for x in ("-1", "-0", "0", "0.1"):
        yield x, *(f"0x{int(order_keys(float(x), bits)):0{bits // 4}X}" for bits in (32, 64))


def bulk_rows():
    layouts = {name: layout(name, 32) for name in BULK_CIRCUITS}
    return [(name, bulk.rows, pow(bulk.factor, -1, 65537)) for name, bulk in layouts.items()]


def spectrum_rows():
    assert f"| power | {' | '.join(str(power) for power, _ in SPECTRUM)} |" in PAGE
    return [("the share of roots above it, at most", *(f"{share:g}" for _, share in SPECTRUM))]


def digest_rows():
    return [(*offer, key_digest(plans(*offer)).hex()[:16]) for offer in OFFERS]


TABLES = {
    "ring | N": ring_rows,
    "circuit | bits | round": plan_rows,
    "ring | w₀": size_rows,
    "a seed of zeros": seed_rows,
    "x |": order_key_rows,
    "circuit | rows": bulk_rows,
    "power |": spectrum_rows,
    "circuit | bits | the plan digest": digest_rows,
}


@pytest.mark.parametrize("heading", TABLES)
def test_a_table_has_the_codes_numbers(heading):
    assert table(heading) == texts(TABLES[heading]())


def test_every_link_function_is_specified():
    named = {name for row in table("`link`") for name in row[0].split(", ")}
    assert named == {*CLASSIFIER_LINKS, *REGRESSOR_LINKS}


def test_slots_are_the_values_at_the_stated_roots():
    ring = rings()["packed_paths"]
    t, n = ring.plain_modulus, ring.degree
    root = next(x for x in range(t) if pow(x, n, t) == t - 1)
    context, powers = seal_context(ring), [pow(3, k, 2 * n) for k in range(n // 2)]
    slots = context.values(context.polynomial(np.array([0, 1])))
    assert slots.tolist() == [pow(root, sign * power, t) for sign in (1, -1) for power in powers]


def test_the_python_client_gives_the_test_vectors():
    assert vectors.computed() == VECTORS


def assert_summarises(vector, values):
    assert vectors.summary(values) == {"first": vector["first"], "sha256": vector["sha256"]}


def test_the_pages_blake2xb_expands_the_seeds_and_the_second_needs_a_word_replaced():
    def parameters(column, i=0):
        fields = [
            (int(row[column].replace("i", str(i))), int(row[1])) for row in table("field | bytes | the")
        ]
        return b"".join(value.to_bytes(size, "little") for value, size in fields) + bytes(46)

    ring, leaves = rings()["packed_paths"], [parameters(3, i) for i in range(64)]
    for vector, rejected in zip(VECTORS["seeds"], ([], [16314]), strict=True):
        key, counters = bytes.fromhex(vector["seed"]).ljust(128, b"\0"), ring.top * ring.degree // 512 + 1
        roots = blake2b([parameters(2)] * counters, [key + n.to_bytes(8, "little") for n in range(counters)])
        blocks = blake2b(leaves * counters, [root.tobytes() for root in roots for _ in leaves])
        words, primes = blocks.ravel().tolist(), np.repeat(ring.primes[:-1], ring.degree).tolist()
        spare, replaced = iter(words[len(primes) :]), []
        for place, q in enumerate(primes):
            while words[place] >= (2**64 - 1) // q * q - 1:
                words[place] = next(spare)
                replaced.append(place)
        assert replaced == rejected
        assert_summarises(vector, [word % q for word, q in zip(words, primes, strict=False)])


def test_the_pages_formulas_give_the_other_vectors():
    example = runpy.run_path(EXAMPLE)
    for vector in VECTORS["ntt"]:
        n, q = (ring := rings()[vector["ring"]]).degree, ring.primes[0]
        values = example["Transform"](n, q).forward(np.pad(vector["coefficients"], (0, n - 3)))
        assert_summarises(vector, values)
        assert hashlib.sha256(example["pack"](values, q.bit_length())).hexdigest() == vector["packed"]
    for vector in VECTORS["decryptions"]:
        ring, scalar = rings()[vector["ring"]], vector["scalar"]
        [row] = [list(map(int, row[1:])) for row in table("ring | w₀") if row[0] == ring.name]
        client = example["Round"](ring.degree, ring.plain_modulus, ring.primes[:1], 1)
        client._secret = [client._ntt[0].forward(vectors.ternary(vector["secret"], ring.degree))]
        [plaintext] = client.decrypt(vectors.stream(vector["ciphertext"], row[3 + scalar]), row[:2], scalar)
        assert_summarises(vector, plaintext[:1] if scalar else client.to_slots(plaintext))


def test_a_key_file_has_the_stated_fields():
    def counted(data):
        return len(data).to_bytes(8, "little") + data

    store, sets = KeyStore(SealKeyring), []
    for ring in (INSECURE_PATHS, INSECURE_SCORES):
        rounds = [KeyPlan(ring, 2), KeyPlan(ring, 3)]
        keys = store.get(rounds)
        data = b"silentwood client keys 1\n" + key_digest(rounds) + keys.digest
        for keyring in keys.keyrings:
            assert len(keyring.secret()) == len(ring.primes) * ring.degree * 50 // 8
            data += counted(keyring.secret()) + counted(keyring.evaluation_keys)
        sets.append(data + zlib.crc32(data).to_bytes(4, "little"))
        several = (
            b"silentwood client keys 2\n" + len(sets).to_bytes(8, "little") + b"".join(map(counted, sets))
        )
        assert store.dump() == (several if len(sets) > 1 else sets[0])


def test_the_example_imports_nothing_of_ours_but_the_stubs():
    nodes = list(ast.walk(ast.parse(EXAMPLE.read_bytes())))
    names = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    stubs = {"silentwood.protos.silentwood_pb2", "silentwood.protos.silentwood_pb2_grpc"}
    assert names - sys.stdlib_module_names == {"grpc", "numpy", "tenseal.sealapi", *stubs}


def test_a_client_written_from_the_page_gets_xgboosts_answer():
    # Two query ciphertexts, of which the second repeats its features, and three scores.
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 131)).astype(np.float32)
    y = (X[:, 0] > -0.5).astype(int) + (X[:, 130] > 0.5)
    X[::3, 0] = np.nan
    model = xgboost.XGBClassifier(n_estimators=2, max_depth=2, n_jobs=1).fit(X, y)
    with silentwood.serve(silentwood.load(model), "127.0.0.1:0", threads=1) as server:
        scores = list(runpy.run_path(EXAMPLE)["scores"](server.address, X[:2]))
    np.testing.assert_allclose(scores, model.predict(X[:2], output_margin=True), atol=1e-6)


class Reader:
    """A client for any offer, of the example's parts and the numbers that the page itself gives."""

    def __init__(self, channel, manifest):
        self.example, self.channel, self.manifest = runpy.run_path(EXAMPLE), channel, manifest
        self.rounds, self.widths = [], []
        for circuit, bits, _, ring, public, relinearisation, rotations, _ in table("circuit | bits | round"):
            if circuit == manifest.circuit and bits in ("any", str(manifest.schema.bits)):
                [(degree, plain, primes)] = [row[1:] for row in table("ring | N") if row[0] == ring]
                steps = [tuple(map(int, rotation.split(":"))) for rotation in rotations.split()]
                numbers = int(degree), int(plain), list(map(int, primes.split(",")))
                self.rounds.append(self.example["Round"](*numbers, int(public), int(relinearisation), steps))
                self.widths += [tuple(map(int, row[1:3])) for row in table("ring | w₀") if row[0] == ring]

    def ask(self, query, convert, scalar):
        """The result's plaintexts as coefficients, for a query in slots."""
        first, second = self.rounds
        digests = {"manifest_digest": hashlib.sha256(self.manifest.SerializeToString()).digest()}
        keys = first.evaluation_keys() + second.evaluation_keys()
        key_digest = hashlib.sha256(b"silentwood keys 1" + first.plan() + second.plan() + keys).digest()
        with self.example["Conversation"](self.channel) as talk:
            if not scalar:
                talk.send("booking", key_digest=key_digest, **digests)
                assert not talk.receive("booked").keys_held
            talk.send("keys", keys, **digests)
            assert talk.receive("accepted").key_digest == key_digest
            digests["key_digest"] = key_digest
            talk.send("query", b"".join(first.encrypt(first.from_slots(slots)) for slots in query), **digests)
            challenges = map(first.to_slots, first.decrypt(talk.payload("challenge"), self.widths[0]))
            talk.send("reply", b"".join(second.encrypt(p) for slots in challenges for p in convert(slots)))
            return list(second.decrypt(talk.payload("result"), self.widths[1], scalar))

    def scores(self, residues):
        t = self.rounds[1].plain
        return np.where(residues > t // 2, residues - t, residues) / 2.0**self.manifest.scale_bits


@pytest.mark.slow
def test_the_page_suffices_for_a_short_batch():
    from sklearn.tree import DecisionTreeRegressor

    X = np.random.default_rng(0).uniform(1, 9, (1024, 2)).astype(np.float32)
    model = DecisionTreeRegressor(max_depth=2).fit(X, X.sum(axis=1))
    keys = 2**31 + X.view(np.uint32).astype(np.int64)
    with (
        silentwood.serve(silentwood.load(model), "127.0.0.1:0") as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        with runpy.run_path(EXAMPLE)["Conversation"](channel) as greeting:
            greeting.send("hello", bits=32, understands=["short-batches"])
            offers = greeting.receive("offers")
        fields = {field.name: value for field, value in offers.others[1].ListFields()}
        batch = Reader(channel, ManifestMessage(schema=offers.manifest.schema, **fields))
        [factor] = [int(row[2]) for row in table("circuit | rows") if row[0] == "bulk-short"]
        second = batch.rounds[1]

        def convert(slots):
            y = np.pad(slots[::16] * factor % 65537, (0, 8192 - 1024))
            return map(second.from_slots, [y + 65537, 1 * (y <= 32768)])

        digits = [(column[:, None] >> np.arange(30, -1, -2) & 3).ravel() for column in keys.T]
        [result] = batch.ask([1024 * (2 * v - 3) % 65537 for v in digits], convert, scalar=False)
    np.testing.assert_allclose(batch.scores(second.to_slots(result)[:1024]), model.predict(X), atol=1e-6)


@pytest.mark.slow
def test_the_page_suffices_for_64_bits_and_for_bulk():
    from sklearn.ensemble import HistGradientBoostingRegressor

    # Neighbours that float32 cannot tell apart.
    X = 20240101.0 + np.arange(16384)[:, None] % 8
    model = HistGradientBoostingRegressor(max_iter=2, max_depth=2).fit(X, X[:, 0] % 4)
    wide = np.uint64(2**63) + X[:, 0].view(np.uint64)
    with silentwood.serve(silentwood.load(model), "127.0.0.1:0") as server:
        channel = grpc.insecure_channel(server.address)
        with runpy.run_path(EXAMPLE)["Conversation"](channel) as greeting:
            greeting.send("hello", bits=64)
            offers = greeting.receive("offers")

        row, planes = Reader(channel, offers.manifest), np.zeros((2, 16384), np.int64)
        for plane, digit in np.ndindex(2, 8):
            value = int(wide[2]) >> 60 - 8 * digit - 4 * plane & 15
            planes[plane, 1024 * value + 128 * digit + np.arange(128)] = 1
        [result] = row.ask(planes, lambda slots: [1 * (slots[:8192] == 0)], scalar=True)
        np.testing.assert_allclose(row.scores(result[:1]), model.predict(X[2:3]), atol=1e-6)

        [offer] = offers.others
        fields = {field.name: value for field, value in offer.ListFields()}
        batch = Reader(channel, ManifestMessage(schema=offers.manifest.schema, **fields))
        [factor] = [int(row[2]) for row in table("circuit | rows") if row[0] == offer.circuit]
        second = batch.rounds[1]

        def convert(slots):
            y = slots * factor % 65537
            return map(second.from_slots, np.concatenate([y + 65537, y <= 32768]).reshape(-1, 8192))

        digits = [(wide >> shift & 3).astype(np.int64) for shift in range(62, -1, -2)]
        results = batch.ask([1024 * (2 * v - 3) % 65537 for v in digits], convert, scalar=False)
        scores = batch.scores(np.concatenate([second.to_slots(result) for result in results]))
        np.testing.assert_allclose(scores, model.predict(X), atol=1e-6)
        channel.close()


def test_the_page_has_every_operation_of_formulas_and_their_bounds():
    listed = {name: int(count) for names, count, _ in table("operations |") for name in names.split(", ")}
    assert listed == language.ARITIES
    bounds = [language.MAX_INSTRUCTIONS, language.MAX_NUMBERS, MAX_FEATURES]
    assert [int(most) for _, most in table("bound |")] == bounds
