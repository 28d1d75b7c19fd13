"""Pickle tiny models with whatever libraries are installed, with the answers that they give for them.

python make_pickles.py FILE.tar.xz LIBRARY...    runs on Python 3.8 or later
"""

import importlib
import io
import json
import pickle
import sys
import tarfile

import joblib
import numpy as np
import pandas as pd

FEW = {"n_estimators": 2, "max_depth": 3, "random_state": 0}


def table(seed, count):
    random = np.random.RandomState(seed)
    size, age = random.normal(size=count).round(1), random.randint(18, 80, count) * 1.0
    town = random.choice(["north", "south", "east"], count)
    signal = size + (age > 40) + 2 * (town == "east") + random.normal(size=count) / 2
    return pd.DataFrame({"size": size, "age": age, "town": town}), signal


ROWS, SIGNAL = table(0, 120)
ASKED = table(1, 16)[0]
NUMBERS = ["size", "age"]
X, WORDS = ROWS[NUMBERS], np.array(["low", "mid", "high"])[np.digitize(SIGNAL, [0.5, 2])]
BINARY = (SIGNAL > 1.5) * 1


def sklearn_models(sklearn):
    from sklearn import compose, ensemble, impute, model_selection, pipeline, preprocessing, tree

    if not hasattr(ensemble, "HistGradientBoostingRegressor"):
        importlib.import_module("sklearn.experimental.enable_hist_gradient_boosting")
    binned = {"max_iter": 2, "max_leaf_nodes": 4}
    yield "forest", ensemble.RandomForestClassifier(**FEW).fit(X, WORDS), NUMBERS
    yield "extra", ensemble.ExtraTreesRegressor(**FEW).fit(X, SIGNAL), NUMBERS
    yield "boosted", ensemble.GradientBoostingClassifier(**FEW).fit(X, BINARY), NUMBERS
    yield "boosted-words", ensemble.GradientBoostingClassifier(**FEW).fit(X, WORDS), NUMBERS
    yield "boosted-numbers", ensemble.GradientBoostingRegressor(**FEW).fit(X, SIGNAL), NUMBERS
    yield "adaboost", ensemble.AdaBoostClassifier(n_estimators=3).fit(X, WORDS), NUMBERS
    yield "binned", ensemble.HistGradientBoostingClassifier(**binned).fit(X, BINARY), NUMBERS
    yield "binned-words", ensemble.HistGradientBoostingClassifier(**binned).fit(X, WORDS), NUMBERS
    yield "binned-numbers", ensemble.HistGradientBoostingRegressor(**binned).fit(X, SIGNAL), NUMBERS
    scaled = pipeline.make_pipeline(preprocessing.StandardScaler(), ensemble.RandomForestRegressor(**FEW))
    yield "scaled", scaled.fit(X, SIGNAL), NUMBERS
    columns = compose.make_column_transformer(
        (pipeline.make_pipeline(impute.SimpleImputer(), preprocessing.MinMaxScaler()), ROWS.columns[:2]),
        (preprocessing.OneHotEncoder(handle_unknown="ignore"), ["town"]),
    )
    search = model_selection.GridSearchCV(tree.DecisionTreeClassifier(), {"max_depth": [3, 4]}, cv=2)
    yield "pipeline", pipeline.make_pipeline(columns, search).fit(ROWS, BINARY), list(ROWS)
    version = tuple(map(int, sklearn.__version__.split(".")[:2]))
    for name, model, target in wrappers(version) if version >= (1, 2) else ():
        yield name, model.fit(X, target), NUMBERS


def wrappers(version):
    """What a calibration is given has changed with scikit-learn's releases, and with LightGBM's."""
    import lightgbm
    import xgboost
    from sklearn import calibration, compose, ensemble, linear_model

    members = {
        "forest": ensemble.RandomForestClassifier(**FEW),
        "boosted": ensemble.GradientBoostingClassifier(**FEW),
        "lightgbm": lightgbm.LGBMClassifier(verbose=-1, **FEW),
        "xgboost": xgboost.XGBClassifier(**FEW),
    }
    three = np.unique(WORDS, return_inverse=True)[1]
    for method in ("sigmoid", "isotonic", "temperature")[: 2 + (version >= (1, 8))]:
        for name, member in members.items():
            for target in (BINARY, three) if name in ("forest", "boosted") else (BINARY,):
                model = calibration.CalibratedClassifierCV(member, method=method, cv=2, ensemble=False)
                yield f"{method}-{name}-{max(target) + 1}", model, target
    final = linear_model.LogisticRegression(solver="newton-cholesky")
    yield "stack", ensemble.StackingClassifier(list(members.items())[:2], final, cv=2), WORDS
    yield "vote", ensemble.VotingClassifier(list(members.items()), voting="soft"), BINARY
    bag = ensemble.BaggingRegressor(ensemble.RandomForestRegressor(**FEW), 2, random_state=0)
    yield "target", compose.TransformedTargetRegressor(bag, func=np.log, inverse_func=np.exp), np.exp(SIGNAL)


def xgboost_models(xgb):
    # Until 1.6 the wrapper coded the labels itself.
    labels = WORDS if xgb.__version__ < "1.6" else np.unique(WORDS, return_inverse=True)[1]
    yield "classifier", xgb.XGBClassifier(**FEW).fit(X, labels), NUMBERS
    yield "binary", xgb.XGBClassifier(**FEW, missing=0).fit(X, BINARY), NUMBERS
    yield "parallel", xgb.XGBRFRegressor(**FEW).fit(X, SIGNAL), NUMBERS
    for name, kind, target in [
        ("stopped", xgb.XGBRegressor, SIGNAL),
        ("stopped-words", xgb.XGBClassifier, labels),
    ]:
        stop, model = (
            {"early_stopping_rounds": 2},
            kind(n_estimators=20, learning_rate=1, num_parallel_tree=2),
        )
        if xgb.__version__ >= "1.6":
            model, stop = model.set_params(**stop), {}
        yield (
            name,
            model.fit(X[:60], target[:60], eval_set=[(X[60:], target[60:])], verbose=False, **stop),
            NUMBERS,
        )
    booster = xgb.train({"objective": "count:poisson"}, xgb.DMatrix(X, np.abs(SIGNAL)), 2)
    yield "booster", booster, NUMBERS


def lightgbm_models(lgb):
    options = {"min_child_samples": 5, "min_data_per_group": 2, "verbose": -1, **FEW}
    yield (
        "classifier",
        lgb.LGBMClassifier(**options).fit(ROWS.astype({"town": "category"}), WORDS),
        list(ROWS),
    )
    yield "booster", lgb.LGBMRegressor(**options).fit(X, SIGNAL).booster_, NUMBERS


def catboost_models(cb):
    options = {"verbose": 0, "allow_writing_files": False, "max_ctr_complexity": 1, "cat_features": ["town"]}
    yield "classifier", cb.CatBoostClassifier(**options, **FEW).fit(ROWS, WORDS), list(ROWS)
    yield "binary", cb.CatBoostClassifier(**options, **FEW).fit(ROWS, BINARY), list(ROWS)
    yield (
        "lossguide",
        cb.CatBoostRegressor(grow_policy="Lossguide", **options, **FEW).fit(ROWS, SIGNAL),
        list(ROWS),
    )


def files(libraries):
    answers = {}
    for name in libraries:
        library = importlib.import_module(name)
        for index, (title, model, columns) in enumerate(globals()[f"{name}_models"](library)):
            rows = ASKED[columns]
            if name == "lightgbm" and "town" in columns:
                rows = rows.astype({"town": "category"})
            elif name == "xgboost" and title == "booster":
                rows = library.DMatrix(rows)
            title = f"{name}-{library.__version__}-{title}"
            methods = [method for method in ("predict", "predict_proba") if hasattr(model, method)]
            answers[title] = {"rows": ASKED[columns].to_dict("list")}
            answers[title].update({method: getattr(model, method)(rows).tolist() for method in methods})
            file = io.BytesIO()
            (pickle if index % 2 else joblib).dump(model, file)
            yield title, file.getvalue()
    yield "answers.json", json.dumps(answers).encode()


if __name__ == "__main__":
    with tarfile.open(sys.argv[1], "w:xz") as archive:
        for title, data in files(sys.argv[2:]):
            member = tarfile.TarInfo(title)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
