"""Save tiny models with the installed scikit-learn and skops, with the answers that it gives for them.

python make.py FOLDER    writes FOLDER/sklearn-VERSION.tar.xz
"""

import io
import json
import sys
import tarfile
from pathlib import Path

import numpy as np
import sklearn
import skops.io
from sklearn import ensemble, tree
from sklearn.dummy import DummyClassifier

VERSION = tuple(map(int, sklearn.__version__.split(".")[:2]))
FEW = {"n_estimators": 2, "random_state": 0}
BINNED = {"max_iter": 2, "max_leaf_nodes": 5, "min_samples_leaf": 3}


def rows_and_targets(seed, count):
    random = np.random.default_rng(seed)
    X = np.c_[random.normal(size=count).round(1), 3 * random.integers(1, 7, count), random.random(count)]
    signal = X[:, 0] + 2 * np.isin(X[:, 1], [3, 12, 18]) + X[:, 2] + random.normal(size=count) / 2
    words = np.array(["low", "mid", "high"])[np.digitize(signal, [0.5, 2])]
    return X, (signal > 2).astype(int), words, np.exp(signal / 3)


def models(binary, words, target):
    """Each with its name and target."""
    small, stump = {"max_depth": 3, **FEW}, tree.DecisionTreeClassifier(max_depth=2)
    yield "tree", tree.DecisionTreeClassifier(max_depth=3, class_weight="balanced"), words
    yield "forest", ensemble.RandomForestClassifier(**small), binary
    yield "extra", ensemble.ExtraTreesRegressor(**small), np.c_[target, binary]
    yield "boosted", ensemble.GradientBoostingClassifier(**small), binary
    yield "boosted-words", ensemble.GradientBoostingClassifier(max_depth=1, **FEW), words
    yield "boosted-huber", ensemble.GradientBoostingRegressor(loss="huber", **small), target
    yield "boosted-exponential", ensemble.GradientBoostingClassifier(loss="exponential", **small), binary
    certain = DummyClassifier(strategy="most_frequent")
    yield "boosted-certain", ensemble.GradientBoostingClassifier(init=certain, **small), binary
    for algorithm in [{}, {"algorithm": "SAMME"}][: 1 + (VERSION < (1, 6))]:
        name = "-".join(["adaboost", *algorithm.values()])
        yield name, ensemble.AdaBoostClassifier(stump, **algorithm, **FEW), binary
        yield f"{name}-words", ensemble.AdaBoostClassifier(stump, **algorithm, **FEW), words
    yield "binned", ensemble.HistGradientBoostingRegressor(loss="poisson", **BINNED), target
    coded = {"categorical_features": [1]}
    yield "coded-binned", ensemble.HistGradientBoostingClassifier(**coded, **BINNED), words
    if VERSION >= (1, 10):
        yield "coded-tree", tree.DecisionTreeRegressor(max_depth=3, **coded), target
        yield "coded-forest", ensemble.RandomForestClassifier(**coded, **small), binary
        yield "coded-extra", ensemble.ExtraTreesClassifier(max_depth=5, **coded, **FEW), words


def files():
    X, *targets = rows_and_targets(0, 120)
    rows = rows_and_targets(1, 24)[0]
    odd = rows.copy()
    odd[:4, 1], odd[4:6, 0] = [np.nan, 4, 40, -1], np.nan
    answers = {}
    for name, model, target in models(*targets):
        given = odd if name.startswith("coded") else rows
        methods = [m for m in ("predict", "predict_proba", "decision_function") if hasattr(model, m)]
        model.fit(X, target)
        answers[name] = {"rows": given.tolist()} | {m: getattr(model, m)(given).tolist() for m in methods}
        yield f"{name}.skops", skops.io.dumps(model)
    yield "answers.json", json.dumps(answers).encode()


if __name__ == "__main__":
    with tarfile.open(Path(sys.argv[1]) / f"sklearn-{sklearn.__version__}.tar.xz", "w:xz") as archive:
        for name, data in files():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
