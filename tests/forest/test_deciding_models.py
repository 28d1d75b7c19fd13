"""A model that is loaded to decide gives its own library's label or band, or is refused with the reason."""

from dataclasses import replace

import lightgbm
import numpy as np
import pytest
import xgboost
from sklearn import ensemble, tree

import silentwood
from silentwood.circuits.decisions.digits import REACH
from silentwood.circuits.decisions.edges import deciding
from silentwood.errors import InputError, ModelError
from silentwood.forest import links
from silentwood.forest.decisions import checked_bands
from silentwood.forest.formulas.expressions import formula_of, input_at, operation, table
from silentwood.forest.order_keys import order_key, order_keys
from silentwood.parties.server.mark import mark_of
from support import forests
from support.decisions import banded, keys_for, labelled, lookup

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(300, 3)).astype(np.float32)
SIGNAL = X[:, 0] + X[:, 1] * X[:, 2] + RANDOM.normal(size=300)
ROWS = RANDOM.normal(size=(2000, 3)).astype(np.float32)
FEW = {"n_estimators": 10, "max_depth": 3, "random_state": 0}
SCORE = input_at(0)

CLASSIFIERS = {
    "xgboost": lambda: xgboost.XGBClassifier(**FEW, n_jobs=1),
    "lightgbm": lambda: lightgbm.LGBMClassifier(**FEW, n_jobs=1, verbose=-1),
    "gradient boosting": lambda: ensemble.GradientBoostingClassifier(**FEW),
    "adaboost": lambda: ensemble.AdaBoostClassifier(n_estimators=10, random_state=0),
    # Its votes are tenths, so they tie often and lie on the edges.
    "random forest": lambda: ensemble.RandomForestClassifier(10, random_state=0),
}


def fitted(name, classes=2):
    return CLASSIFIERS[name]().fit(X, SIGNAL.argsort().argsort() * classes // len(X))


def answers(forest, keys=None):
    if keys is None:
        forest = forest.wide or forest
        keys = order_keys(ROWS, forest.schema.bits)
    return links.predict(forest.schema, forest.scores(keys)).tolist()


def of_lookup(forest, count):
    return answers(forest, keys_for(count))


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_label_is_the_librarys(name, classes):
    model = fitted(name, classes)
    assert answers(silentwood.load(model, labels_only=True)) == model.predict(ROWS).tolist()


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_band_is_that_of_the_librarys_probability(name):
    model, edges, names = fitted(name), [0, 0.1, 0.3, 0.5, 0.6, 1], np.array(list("ABCDEFG"))
    expected = names[np.searchsorted(edges, model.predict_proba(ROWS)[:, 1])]
    assert answers(silentwood.load(model, bands=edges, band_names=names)) == expected.tolist()


@pytest.mark.parametrize("size", [1e-7, 1, 1e3, 1e11])
@pytest.mark.parametrize(
    "model",
    [ensemble.RandomForestRegressor(**FEW), ensemble.HistGradientBoostingRegressor(loss="gamma", max_iter=5)],
)
def test_a_prediction_on_an_edge_is_in_the_lower_band(model, size):
    predictions = model.fit(X, (SIGNAL + 9) * size).predict(ROWS)
    edges = np.unique(np.quantile(predictions, np.linspace(0, 1, 30), method="lower"))
    assert answers(silentwood.load(model, bands=edges)) == np.searchsorted(edges, predictions).tolist()


def test_every_width_of_a_model_decides():
    model = fitted("lightgbm")
    wide, narrow = (silentwood.load(model, labels_only=True, bits=bits) for bits in (64, 32))
    quantised = silentwood.load(model, labels_only=True, bits=16, ranges=X)
    assert all(each.schema.decides for each in (wide, wide.wide, narrow, quantised))


@pytest.mark.parametrize("link", ["sigmoid", "sigmoid_inclusive", "hinge", "identity"])
def test_a_label_changes_at_the_very_score_that_it_did(link):
    scores = np.add.outer([0, 0.5], np.arange(-6, 7) * 2.0**-28).reshape(-1, 1)
    expected = links.predict(lookup(scores, link=link, classes=(0, 1)).schema, scores)
    assert of_lookup(labelled(scores, link), len(scores)) == expected.tolist()


@pytest.mark.parametrize(("link", "sign"), [("sigmoid", 1), ("sigmoid_inclusive", -1)])
def test_a_tie_through_unlike_leaves_stays_one_at_a_coarser_scale(link, sign):
    """A leaf of 2000 is scored in units of 2^-28, and decided in units of 2^-26."""
    leaves = sign * np.array([*[0.6] * 10, -6]) * 2.0**-26
    trees = [forests.stump(0, [order_key(1.5)], leaf, 2000 * (leaf == leaves[-1])) for leaf in leaves]
    scored = forests.forest(1, trees)
    decided = deciding(replace(scored, schema=replace(scored.schema, link=link, classes=(0, 1))), None)
    assert of_lookup(decided, 2) == [int(sign < 0), 1]


@pytest.mark.parametrize("size", [1e-25, 0.45, 2047, 3e30])
def test_every_score_is_within_reach_of_every_edge(size):
    band, winner = banded([-size, 0, size], [-1e300, 0, 1e300]), labelled(size * (2 * np.eye(3) - 1))
    assert of_lookup(band, 3) == [1, 1, 2]
    assert np.abs(np.subtract.outer(band.trees[0].values, band.edges)).max() < REACH
    assert of_lookup(winner, 3) == ([0, 1, 2] if size > links.TIE else [0, 0, 0])
    assert np.ptp(winner.trees[0].values) + winner.edges[0] < REACH


def through(results, scores, edges=None, **fields):
    scored = lookup(scores, link="formula", formula=formula_of(results), **fields)
    forest = deciding(scored, checked_bands(edges, None))
    assert forest.schema.formula is None
    return of_lookup(forest, len(scores))


def test_a_formula_moves_into_the_edges_whether_it_rises_falls_or_stays_flat():
    scores, steps = [-3, -1, 0, 1, 1.5, 2, 5], [-2, -1, 1, 2]
    assert through([table(SCORE, steps, [0, 0.3, 0.3, 1])], scores, [0, 0.3]) == [0, 1, 1, 1, 2, 2, 2]
    assert through([table(SCORE, steps, [1, 0.1 + 0.2, 0.1 + 0.2, 0])], scores, [0, 0.3]) == [
        2,
        1,
        1,
        1,
        1,
        0,
        0,
    ]
    assert through([operation("exp", -SCORE)], scores, [1]) == [1, 1, 0, 0, 0, 0, 0]


def test_a_threshold_and_a_calibration_may_read_one_score_of_several():
    votes, chance = [[1, 0], [0.75, 0.25], [0.5, 0.5], [0, 1]], input_at(1) * 0.5
    results = [operation("less_equal", 0.125, chance), 1 - chance, chance]
    assert through(results, votes, classes=("no", "yes")) == ["no", "yes", "yes", "yes"]
    assert through(results, votes, [0.125, 0.25], classes=("no", "yes")) == [0, 0, 1, 2]


def test_a_formula_may_turn_if_it_crosses_no_edge_on_the_way_back():
    assert through([SCORE * SCORE], [-1, 0, 2, 3], [1.5, 4]) == [0, 0, 1, 2]
    with pytest.raises(ModelError, match="only to rise or only to fall"):
        through([SCORE * SCORE], [-1, 0, 2, 3], [0.5, 4])
    # The bump is far too narrow for samples to find.
    with pytest.raises(ModelError, match="only to rise or only to fall"):
        through([table(SCORE, [0, 1, 1 + 1e-7, 1 + 2e-7, 3], [0, 0, 9, 0, 9])], [0, 3], [5])


def test_scores_beyond_a_formulas_domain_get_the_nearest_band_and_a_note():
    forest = banded([-5, 0, 1, 9], [1], link="formula", formula=formula_of([operation("sqrt", SCORE)]))
    assert of_lookup(forest, 4) == [0, 0, 0, 1]
    assert "predicts nothing" in forest.notes[0]


def test_a_band_that_no_row_can_get_is_noted_without_its_edges():
    assert not banded([0, 1], [0, 0.5]).notes
    (note,) = banded([0, 1], [-77, 0.5, 1], list("ABCD")).notes
    assert "'A', 'D'" in note and "77" not in note


def test_the_mark_changes_with_the_edges():
    assert len({mark_of(banded([0, 1], [edge])) for edge in (0.2, 0.2, 0.3)}) == 2


@pytest.mark.parametrize(
    ("fields", "outputs", "edges", "reason"),
    [
        ({}, 1, None, "is a regressor"),
        ({}, 2, [0.5], "one prediction for a row"),
        ({"classes": (0,)}, 1, None, "only one class"),
        ({"classes": (0, 1), "link": "multilabel"}, 2, None, "one label for a row"),
        ({"classes": (0, 1), "link": "multilabel"}, 2, [0.5], "one label for a row"),
        ({"classes": (0, 1, 2)}, 3, [0.5], "two classes, and this model has 3"),
        ({"classes": tuple(range(17))}, 17, None, "at most 16 classes, and this model has 17"),
        ({"link": "formula", "formula": formula_of([SCORE * input_at(1)])}, 2, [1], "a formula in 2"),
        ({"link": "formula", "formula": formula_of([SCORE]), "classes": (0, 1)}, 1, [0.5], "gives none"),
        ({"link": "formula", "formula": formula_of([operation("log", -1 - SCORE)])}, 1, [1], "nothing"),
    ],
)
def test_a_model_that_cannot_decide_is_refused_with_the_reason(fields, outputs, edges, reason):
    with pytest.raises(ModelError, match=reason):
        deciding(lookup(np.eye(2, outputs), **fields), checked_bands(edges, None))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"bands": [0.5], "labels_only": True}, "not both"),
        ({"band_names": ["A", "B"]}, "needs --bands"),
        *(
            ({"bands": bad}, "finite numbers")
            for bad in ([], [np.nan], [0.1, np.inf], ["0.5"], [True], [[0.5]])
        ),
        *(({"bands": bad}, "is a list") for bad in ("0.1,0.5", {0.1, 0.5})),
        *(({"bands": bad}, "edge 2 is not above edge 1") for bad in ([0.5, 0.1], [0.5, 0.5])),
        *(({"bands": bad}, "from 0 to 1") for bad in ([10, 25], [-0.1, 0.5])),
        ({"bands": np.linspace(0, 1, 64)}, "at most 64"),
        ({"bands": [0.5], "band_names": ["A"]}, "1 name for 2 bands"),
        ({"bands": [0.5], "band_names": "AB"}, "is a list"),
        *(({"bands": [0.5], "band_names": bad}, "must differ") for bad in (["A", "A"], [1, "1"], [1, 1.0])),
        *(({"bands": [0.5], "band_names": ["A", bad]}, "1 to 256 characters") for bad in (" ", "B" * 257)),
        ({"bands": [0.5], "band_names": ["A", None]}, "words or numbers"),
    ],
)
def test_bad_options_are_refused(options, reason):
    with pytest.raises(InputError, match=reason):
        silentwood.load(tree.DecisionTreeClassifier(max_depth=1).fit(X, SIGNAL > 0), **options)


def test_a_margin_that_clients_add_cannot_be_decided_on():
    with pytest.raises(ModelError, match="base-margin"):
        silentwood.load(fitted("xgboost"), labels_only=True, base_margin=True)


@pytest.mark.parametrize(
    "options",
    [{"labels_only": True}, {"bands": [0.3]}, {"used_features_only": True}, {"bits": 16, "ranges": X}],
)
def test_a_model_that_decides_cannot_be_made_over(options):
    forest = silentwood.load(fitted("gradient boosting"), bands=[0.4, 0.5, 0.6])
    with pytest.raises(InputError, match="decides already"):
        silentwood.load(forest, **options)
    assert answers(silentwood.load(forest, bits=32)) == answers(forest)
