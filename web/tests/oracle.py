"""What the Python client makes of awkward numbers, for the browser's client to match."""

import base64
from itertools import product

import numpy as np

from silentwood.circuits.manifest import Manifest
from silentwood.forest import links
from silentwood.forest.formulas.evaluating import every_value
from silentwood.forest.formulas.language import ARITIES, Formula, Instruction
from silentwood.forest.order_keys import order_keys
from silentwood.forest.quantising import quantised_keys
from silentwood.forest.schema import CLASSIFIER_LINKS, REGRESSOR_LINKS, Feature, Schema
from silentwood.parties.terms import write_manifest

SIZES = [0, 5e-324, 1e-40, 0.1, 0.5, 0.99, 1, 1.5, 2, 2.5, 3, 7.3, 26, 1000, 2**24 + 1, 2**60, 1e300, np.inf]
NUMBERS = np.array([np.nan, *SIZES, *-np.array(SIZES)])
FEATURES = (Feature("x", 0),)


def texts(numbers):
    """JSON has no NaN or infinity."""
    return np.char.replace(np.asarray(numbers, np.float64).astype(str), "inf", "Infinity").tolist()


def written(schema):
    return base64.b64encode(write_manifest(Manifest(schema, "packed", 28, 1)).SerializeToString()).decode()


def operations():
    inputs = np.array([(x, y, 42) for x, y in product(NUMBERS, repeat=2)])
    reads = tuple(Instruction("input", input=index) for index in range(3))
    numbers = {"number": (0.1,), "table": (-1, 0.5, 3, 4, -2, 10)}
    for (name, arity), single in product(ARITIES.items(), (False, True)):
        step = Instruction(name, tuple(range(arity)), numbers.get(name, ()), single=single)
        formula = Formula((*reads, step), (3,))
        schema = Schema(FEATURES, 1, False, 3, "formula", formula=formula)
        cases = texts(np.column_stack([every_value(formula, inputs)[-1], inputs]))
        yield {"name": name, "single": single, "manifest": written(schema), "cases": cases}


def keys():
    for bits in (16, 32, 64):
        features = (Feature("x", 0, low=-2.0, high=30.0),) if bits == 16 else FEATURES
        schema = Schema(features, 1, False, 1, bits=bits)
        found = quantised_keys(schema, NUMBERS[:, None])[:, 0] if bits == 16 else order_keys(NUMBERS, bits)
        yield {"manifest": written(schema), "cases": list(zip(texts(NUMBERS), map(str, found), strict=True))}


def predictions():
    reads = tuple(Instruction("input", input=index) for index in range(3))
    shapes = [(link, 3, None, None) for link in REGRESSOR_LINKS]
    shapes += [(link, 3, ("a", 7, True), None) for link in CLASSIFIER_LINKS]
    shapes += [
        (link, 1, ("no", "yes"), None) for link in ("identity", "sigmoid", "sigmoid_inclusive", "hinge")
    ]
    shapes += [("formula", 3, ("no", "yes"), Formula(reads, results)) for results in ((0,), (0, 1, 2))]
    for link, outputs, classes, formula in shapes:
        schema = Schema(FEATURES, 1, False, outputs, link, 0.5, classes, formula=formula)
        scores = np.array(
            [(x, y, 0.5)[:outputs] for x in (-30, 0, 2**-28, 0.5, 1.7) for y in (0.5 + 2**-24, -1)]
        )
        given = links.predict(schema, scores).tolist()
        answers = [{"values" if classes is None or link == "multilabel" else "label": y} for y in given]
        if links.has_probabilities(schema):
            for answer, probabilities in zip(answers, links.predict_proba(schema, scores), strict=True):
                answer["probabilities"] = probabilities.tolist()
        yield {"manifest": written(schema), "cases": list(zip(scores.tolist(), answers, strict=True))}
