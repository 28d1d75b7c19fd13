"""A server chooses both the manifest and the scores, so a line that failed for some scores would tell it."""

import itertools
import math
import warnings

import numpy as np
import pytest

from silentwood.errors import MalformedError
from silentwood.forest import links
from silentwood.forest.schema import CLASSIFIER_LINKS, REGRESSOR_LINKS, Feature, Schema, check_schema
from silentwood.rows.output import OutputLines

LABELS = [
    (1, 2**63 + 1),
    (-1, 2**64 - 1),
    (2**53 + 1, 0.5),
    (-math.inf, 5e-324),
    (True, False),
    (True, 2),
    ("%s\n", "\0\u2028\u00e9"),
]
SCORES = np.array(list(itertools.product([0, 2.0**-512, 1, -1, 2.0**552, -(2.0**552)], repeat=2)))


def schemas(classes):
    for link, outputs, scale in itertools.product(
        CLASSIFIER_LINKS + REGRESSOR_LINKS, (1, 2), (1e-308, 1e308)
    ):
        schema = Schema((Feature("x", 0),), 1, False, outputs, link, scale, classes)
        try:
            check_schema(schema)
        except MalformedError:
            continue
        yield schema


@pytest.mark.parametrize("classes", [None, *LABELS])
def test_every_score_gets_its_line(classes):
    for schema in list(schemas(classes)) or pytest.fail("no schema was accepted"):
        with warnings.catch_warnings(action="error"):
            text = OutputLines(schema, raw=False).text([""] * len(SCORES), SCORES[:, : schema.outputs])
        assert text.count("\n") == len(SCORES)


@pytest.mark.parametrize("classes", LABELS)
def test_a_label_is_never_rounded(classes):
    schema = Schema((Feature("x", 0),), 1, False, 1, "sigmoid", classes=classes)
    assert links.predict(schema, np.array([[-1.0], [1.0]])).tolist() == list(classes)
