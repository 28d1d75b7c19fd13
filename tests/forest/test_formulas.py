"""The formula language: what it computes, and what a hostile server cannot do with it."""

import itertools
import warnings
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np
import pytest
from google.protobuf.message import DecodeError

from silentwood import timing
from silentwood.circuits.manifest import Manifest
from silentwood.errors import InputError, MalformedError
from silentwood.forest import links
from silentwood.forest.formulas.evaluating import allowance, evaluate
from silentwood.forest.formulas.expressions import applied, formula_of, input_at, operation, table
from silentwood.forest.formulas.language import (
    MAX_INSTRUCTIONS,
    MAX_NUMBERS,
    OPERATIONS,
    Formula,
    Instruction,
)
from silentwood.forest.formulas.monotone import direction
from silentwood.forest.formulas.printing import input_lines, output_lines
from silentwood.forest.schema import Feature, Schema
from silentwood.parties.client import party
from silentwood.parties.errors import RefusedError
from silentwood.parties.terms import read_manifest, write_manifest
from silentwood.protos import silentwood_pb2 as wire
from silentwood.rows import values
from silentwood.rows.options import unsaid
from silentwood.rows.output import OutputLines
from silentwood.rows.values import row_keys, row_values
from support import quick
from support.tampering import flipped

x, y, z = map(input_at, range(3))
ODD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 1e-310, 1e-40, 1e39, 1e308, -1e308, np.inf, -np.inf, np.nan]
READ = Instruction("input")


def value(expression, *inputs):
    return evaluate(formula_of([expression]), np.array([inputs], dtype=float))[0, 0]


def with_formulas(derived=None, scores=None, **changes):
    """Columns a and b are read, and the features are b and one that is derived from both."""
    features = (Feature("b", 1), Feature("ratio", 2, formula=derived or formula_of([x / (y + 1)])))
    schema = Schema(features, 2, True, 1, "formula", inputs=(Feature("a", 0), Feature("b", 1)))
    return replace(schema, formula=scores or formula_of([operation("exp", x)]), **changes)


def crossed(schema):
    sent = write_manifest(Manifest(schema, "packed", 28, 1)).SerializeToString()
    return read_manifest(wire.Manifest.FromString(sent)).schema


@pytest.mark.parametrize("single", [False, True])
def test_no_value_makes_an_operation_raise_or_warn(single):
    rows = np.array(list(itertools.product(ODD, repeat=2)))
    every = [operation(name, *(x, y, x)[: each.arity], single=single) for name, each in OPERATIONS.items()]
    formula = formula_of([*every, table(x, [0, 5e-324], [-1e308, 1e308]), table(x, [1], [2])])
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        assert evaluate(formula, rows).shape == (len(rows), len(OPERATIONS) + 2)


@pytest.mark.parametrize(
    ("name", "operands"),
    [
        *((name, (1, 0)) for name in ("divide", "floor_divide", "remainder")),
        *((name, (bad,)) for name in ("log", "log2", "log10") for bad in (0, -1)),
        ("log1p", (-1,)),
        ("sqrt", (-1,)),
        ("power", (0, -1)),
        ("power", (-8, 0.5)),
        ("remainder", (1e300, 1e-300)),
        ("sin", (np.inf,)),
        ("max", (np.nan, 1)),
    ],
)
def test_outside_its_domain_an_operation_gives_a_missing_value(name, operands):
    assert np.isnan(value(operation(name, *(x, y)[: len(operands)]), *operands))


def test_float32_gives_numpys_own_bits():
    rows = np.random.default_rng(0).lognormal(size=(1200, 2))
    a, b = rows.astype(np.float32).T
    ours = operation(
        "log1p", operation("divide", x, operation("add", y, 0.1, single=True), single=True), single=True
    )
    assert (evaluate(formula_of([ours]), rows)[:, 0] == np.log1p(a / (b + 0.1))).all()


def test_a_table_is_level_beyond_its_ends():
    curve = table(x, [1, 2, 4], [10, 20, 0])
    assert [value(curve, at) for at in (-np.inf, 1.5, 3, 9)] == [10, 15, 10, 0]
    assert np.isnan(value(table(x, [1], [2]), np.nan))


def test_a_part_that_is_used_twice_is_written_once_and_nothing_recurses():
    deep = x
    for _ in range(3000):
        deep = (deep + deep) / 2
    formula = formula_of(applied(formula_of([deep]), [y]))
    assert len(formula.instructions) == 6002
    assert evaluate(formula, np.array([[0.0, 3.0]])).item() == 3


def test_the_time_is_padded_to_an_allowance_that_no_value_moves(monkeypatch):
    formula = formula_of([operation("exp", x * 1e-300)])
    for cell in (1.0, 1e-20, np.nan):
        ticks = itertools.count()
        monkeypatch.setattr(timing.time, "thread_time", lambda ticks=ticks: next(ticks) * 1e-6)
        evaluate(formula, np.full((700, 1), cell))
        assert next(ticks) * 1e-6 == pytest.approx(allowance(formula, 700), abs=5e-6)


def test_formulas_cross_the_wire_whole():
    schema = with_formulas(scores=formula_of([table(operation("copy", x, single=True), [0, 1], [2, np.pi])]))
    assert crossed(schema) == schema
    assert row_values(schema, {"b": 3, "a": 2}).tolist() == [[3, 0.5]]


@pytest.mark.parametrize(
    "instructions",
    [
        [],
        [Instruction("eval")],
        [Instruction("negate", (0,))],
        [READ, Instruction("add", (0,))],
        [Instruction("input", input=2)],
        [Instruction("number")],
        [Instruction("number", numbers=(np.nan,))],
        [READ, Instruction("table", (0,), (1, 2, 3))],
        [READ, Instruction("table", (0,), (1, 1, 3, 4))],
        [READ, Instruction("table", (0,), (1, 2, 3, np.inf))],
        [READ, Instruction("table", (0,), tuple(range(MAX_NUMBERS + 2)))],
        [READ] * MAX_INSTRUCTIONS,
    ],
    ids=lambda instructions: str([tuple(each[:2]) for each in instructions[-1:]]),
)
def test_a_client_refuses_a_bad_formula_before_it_reads_a_row(instructions):
    formula = Formula(tuple(instructions), (0,))
    for schema in (with_formulas(derived=formula), with_formulas(scores=formula)):
        with pytest.raises(MalformedError):
            crossed(schema)


@pytest.mark.parametrize(
    "changes",
    [
        {"link": "identity"},
        {"inputs": (Feature("a", 0), Feature("a", 0))},
        {"inputs": (Feature("a", 0), Feature("c", 2))},
        {"inputs": (Feature("a", 0), Feature("c", 1))},
        {"inputs": (Feature("a", 0), Feature("b", 1, formula=formula_of([x])))},
        {"derived": formula_of([x, y])},
        {"classes": ("p", "q", "r"), "scores": formula_of([x, x])},
        {"classes": ()},
        {"scores": formula_of([x] * 2000)},
    ],
)
def test_a_client_refuses_formulas_that_do_not_fit_their_schema(changes):
    with pytest.raises(MalformedError):
        crossed(with_formulas(**changes))


@pytest.mark.parametrize("results", [[x], [x, 1 / x, operation("log", x)]])
def test_any_result_names_a_class(results):
    schema = crossed(with_formulas(scores=formula_of(results), classes=("no", "yes")))
    scores = np.array(ODD)[:, None]
    with warnings.catch_warnings(action="error"):
        assert links.predict(schema, scores).tolist() == ["yes" if score >= 1 else "no" for score in ODD]
        lines = OutputLines(schema, raw=False)
        text = lines.header() + lines.text([""] * len(ODD), scores)
    assert [line.count(",") for line in text.splitlines()] == [len(results) - 1] * (len(ODD) + 1)


def test_a_mangled_formula_is_refused_or_harmless():
    inputs = (Feature("a", 0, ("Paris",)), Feature("b", 1))
    derived = formula_of([operation("choose", operation("equal", x, 0), operation("log", y), y / 3)])
    scores = formula_of([operation("less", 0.5, x), table(x, [0, 1], [1, 0]), operation("power", x, x)])
    schema = with_formulas(derived, scores, inputs=inputs, classes=(0, 1))
    sent, usable = write_manifest(Manifest(schema, "packed", 28, 1)).SerializeToString(), 0
    random, rows = np.random.default_rng(0), {"a": ["Paris", None] * 7, "b": ODD}
    for _ in range(400):
        with suppress(DecodeError, MalformedError, InputError), warnings.catch_warnings(action="error"):
            mangled = read_manifest(wire.Manifest.FromString(flipped(sent, random))).schema
            row_keys(mangled, rows, unsaid)
            links.predict(mangled, np.repeat(np.array(ODD)[:, None], mangled.outputs, axis=1))
            usable += bool(input_lines(mangled) + output_lines(mangled))
    assert 20 < usable < 400


def test_rounding_derived_values_is_padded_too(monkeypatch):
    padded = []
    monkeypatch.setattr(values, "evenly", lambda seconds: padded.append(seconds) or nullcontext())
    for cell in (1.0, 1e-42):
        row_keys(with_formulas(), {"a": [cell] * 9, "b": [0] * 9})
    assert len(padded) == 4 and len(set(padded)) == 1


def test_a_text_that_a_formula_does_not_name_is_neither_noted_nor_refused():
    inputs = (Feature("a", 0, ("Paris",)),)
    schema = with_formulas(formula_of([operation("equal", x, 0)]), inputs=inputs)
    read = row_values(schema, {"a": ["Paris", "Rome", None], "b": [1, 2, 3]}, pytest.fail, strict=True)
    assert read[:, 1].tolist() == [1, 0, 0]


SIGMOID = 1 / (1 + operation("exp", x * -3 + 1))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (SIGMOID, 1),
        (1 - SIGMOID, -1),
        (operation("less", 0.3, (SIGMOID + table(x, [0, 1, 2], [0, 0.5, 0.5])) / 2), 1),
        (operation("choose", operation("less", x, 0), 1, 0), -1),
        (operation("power", x + 5, 2), 1),
        (x * 0, 0),
        (x * x, None),
        (1 / x, None),
        (operation("log", x), None),
        (SIGMOID - x / 10, None),
        (table(x, [0, 1, 2], [0, 2, 1]), None),
        (operation("choose", x, 1, 0), None),
        (x + y, None),
    ],
)
def test_a_result_is_called_monotone_only_if_it_is(expression, expected):
    assert direction(formula_of([expression]), 0, -4, 5) == expected


@pytest.mark.parametrize("where", ["derived", "scores", "neither"])
def test_a_client_that_does_not_name_formulas_is_told_to_upgrade(where, monkeypatch):
    forest = quick.forest(2)
    changes = {
        "derived": {"features": with_formulas().features, "inputs": with_formulas().inputs},
        "scores": {"link": "formula", "formula": with_formulas().formula},
    }
    server = quick.server(replace(forest, schema=replace(forest.schema, **changes.get(where, {}))))
    digest = quick.greeted(server).digest
    monkeypatch.setattr(party, "UNDERSTOOD", set(party.UNDERSTOOD) - {"formulas"})
    if where == "neither":
        assert quick.greeted(server).digest == digest
    else:
        with pytest.raises(RefusedError, match=r"uses formulas.*upgrade SilentWood") as caught:
            quick.greeted(server)
        assert caught.value.reason == "upgrade"
