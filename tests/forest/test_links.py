import warnings
from dataclasses import replace

import numpy as np
import pytest

from silentwood.errors import InputError, MalformedError, ModelError
from silentwood.forest import links
from silentwood.forest.order_keys import key_values, order_key, order_keys
from silentwood.forest.schema import (
    CLASSIFIER_LINKS,
    MAX_FEATURES,
    REGRESSOR_LINKS,
    Feature,
    Schema,
    check_schema,
    check_servable,
)

A, B = Feature("a", 0), Feature("b", 1)
SOUND = Schema((A, B), 2, True, 1, "sigmoid", classes=("no", "yes"))


def test_keys_sort_as_their_values_and_lead_back_to_them():
    values = np.array([-np.inf, -3e38, -1, -1e-45, 0, 1e-45, 0.671, 3e38, np.inf], np.float32)
    keys = order_keys(values)
    assert keys.tolist() == sorted({order_key(value) for value in values.tolist()})
    np.testing.assert_array_equal(key_values(keys), values)
    assert order_key(-0.0) == order_keys(-0.0) == order_key(0.0)


@pytest.mark.parametrize("link", sorted({*CLASSIFIER_LINKS, *REGRESSOR_LINKS}))
def test_no_score_raises_or_warns(link):
    extremes = np.array([0, 1e308, -1e308, 750, -750, np.inf, -np.inf, np.nan])
    pairs = np.stack(np.meshgrid(extremes, extremes), axis=-1).reshape(-1, 2)
    accepted = 0
    for outputs, classes in [(1, None), (2, None), (1, (0,)), (1, (1, "b")), (2, (2**70, 5))]:
        schema = replace(SOUND, link=link, link_scale=1e300, outputs=outputs, classes=classes)
        try:
            check_schema(schema)
        except MalformedError:
            continue
        accepted += 1
        with warnings.catch_warnings(action="error"):
            assert len(links.predict(schema, pairs[:, :outputs])) == len(pairs)
            assert not classes or links.predict_proba(schema, pairs[:, :outputs]).shape == (
                len(pairs),
                len(classes),
            )
            assert len(links.predict(schema, pairs[:0, :outputs])) == 0
    assert accepted


def test_labels_keep_their_types():
    scores = np.array([[-1.0], [1.0]])
    for classes in [(False, True), (3, 7), (0.5, 1.0), ("1", 2)]:
        labels = links.predict(replace(SOUND, classes=classes), scores).tolist()
        assert [(type(label), label) for label in labels] == [(type(label), label) for label in classes]


def test_a_regressor_has_no_probabilities():
    with pytest.raises(InputError, match="not a classifier"):
        links.predict_proba(replace(SOUND, classes=None), np.zeros((1, 1)))


@pytest.mark.parametrize(
    "change",
    [
        {"features": ()},
        {"features": (A, replace(B, name="a"))},
        {"features": (A, replace(B, column=0))},
        {"features": (A, replace(B, column=2))},
        {"features": (A, replace(B, column=-1))},
        {"features": (replace(A, categories=("x", "x")),)},
        {"features": (replace(A, categories=(np.nan,)),)},
        {"features": (replace(A, categories=tuple(range(65534))),)},
        {"features": (replace(A, low=0.0, high=1.0),)},
        {"bits": 16},
        {"bits": 16, "features": (replace(A, low=1.0, high=1.0),)},
        {"bits": 16, "features": (replace(A, low=-1e308, high=1e308),)},
        {"bits": 16, "features": (replace(A, low=np.nan, high=1.0),)},
        {"bits": 8},
        {"columns": 2**31},
        {"outputs": 0},
        {"outputs": 3},
        {"outputs": 2**20, "classes": None},
        {"link": "\x1b[2J"},
        {"link": "exp"},
        {"link": "softmax"},
        {"link_scale": 0.0},
        {"link_scale": np.nan},
        {"classes": ()},
        {"classes": ("a", "a")},
    ],
    ids=lambda change: "+".join(change),
)
def test_an_unsound_schema_is_refused(change):
    check_schema(SOUND)
    for check, error in [(check_schema, MalformedError), (check_servable, ModelError)]:
        with pytest.raises(error) as caught:
            check(replace(SOUND, **change))
        assert str(caught.value).isprintable()


def test_the_limit_on_published_features():
    features = tuple(Feature(f"f{column}", column) for column in range(MAX_FEATURES + 1))
    wide = replace(SOUND, features=features, columns=len(features))
    check_servable(replace(wide, features=features[:8192]))
    with pytest.raises(ModelError, match="--used-features-only"):
        check_servable(wide)
    with pytest.raises(MalformedError):
        check_schema(wide)
