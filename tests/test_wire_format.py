"""docs/wire-format.md has the code's numbers, and a client written from it gets XGBoost's answer."""

import ast
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import xgboost

import silentwood
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.registry import layout_for
from silentwood.fhe import codec
from silentwood.fhe.sealio import seal_context
from silentwood.forest.order_keys import order_keys
from silentwood.forest.schema import CLASSIFIER_LINKS, REGRESSOR_LINKS, Feature, Schema
from silentwood.parties.terms import key_digest

ROOT = Path(__file__).parent.parent
PAGE = (ROOT / "docs" / "wire-format.md").read_text(encoding="utf-8")
EXAMPLE = ROOT / "examples" / "wire_client.py"
OFFERS = [("packed", 16), ("packed", 32)]


def table(heading):
    """The rows of the table whose first line begins so."""
    [block] = [block for block in PAGE.split("\n\n") if block.startswith(f"| {heading}")]
    return [
        [cell.strip() for cell in line.replace("`", "").split("|")[1:-1]] for line in block.splitlines()[2:]
    ]


def texts(rows):
    return [list(map(str, row)) for row in rows]


def plans(circuit, bits):
    bounds = {"low": 0.0, "high": 1.0} if bits == 16 else {}
    schema = Schema((Feature("x", 0, **bounds),), 1, False, 1, bits=bits)
    return layout_for(Manifest(schema, circuit, 28, 1)).key_plans


def rings():
    return {plan.parameters.name: plan.parameters for offer in OFFERS for plan in plans(*offer)}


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
    zeros = codec.Seeded(np.zeros((ring.top, ring.degree), np.int64), bytes(64))
    uniform = context.residues(context.expanded(zeros))[1]
    return [(ring.name, *uniform[0, :2], uniform[-1, -1])]


def order_key_rows():
    return [(x, f"0x{int(order_keys(float(x))):08X}") for x in ("-inf", "-1", "-0", "0", "0.1", "1")]


def digest_rows():
    return [(*offer, key_digest(plans(*offer)).hex()[:16]) for offer in OFFERS]


TABLES = {
    "ring | N": ring_rows,
    "circuit | bits | round": plan_rows,
    "ring | w₀": size_rows,
    "a seed of zeros": seed_rows,
    "x |": order_key_rows,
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
