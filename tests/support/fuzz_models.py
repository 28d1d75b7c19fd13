"""A fuzz run of what reads model files. A long one: `cd tests; python -m support.fuzz_models RUNS [SEED]`.

Anything but a sound Forest or a one-line ModelError ends it with a traceback.
"""

import gzip
import io
import pickle
import pickletools
import sys
import tempfile
import zipfile
from collections import Counter
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import lightgbm as lgb
import numpy as np
import skops.io
import xgboost as xgb
from sklearn import ensemble
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from silentwood import ModelError
from silentwood.importers.loading import load
from support.fuzz import mangled
from support.natives import frame, sample
from support.saved import dumped, packed

_MLMODEL = b"""flavors:
  python_function: {loader_module: mlflow.sklearn, model_path: model.pkl, predict_fn: predict}
  sklearn: {pickled_model: model.pkl}
signature:
  inputs: '[{"type": "double", "name": "a"}, {"type": "long", "name": "b"}]'
"""


def reworded(data, random):
    """One value of a pickle in place of another. The file still parses, so the damage goes deep."""
    codes = list(pickletools.genops(data))
    pushes = [
        (at, codes[index + 1][2])
        for index, (opcode, _, at) in enumerate(codes[:-1])
        if not opcode.stack_before and len(opcode.stack_after) == 1 and opcode.name != "MARK"
    ]
    (start, end), (first, last) = (pushes[index] for index in random.integers(len(pushes), size=2))
    odd = [
        b"N",
        b"J\xff\xff\xff\xff",
        b"J\xff\xff\xff\x7f",
        b"K\x00",
        b"G\x7f\xf8" + bytes(6),
        data[first:last],
    ]
    return data[:start] + odd[min(random.integers(9), 5)] + data[end:]


def _catboost_files(rows, labels):
    import catboost

    quiet = {"iterations": 2, "depth": 2, "verbose": 0, "thread_count": 1, "allow_writing_files": False}
    rows = rows.assign(town=rows["town"].cat.codes, zone=rows["zone"].cat.codes)
    for policy, form in [("SymmetricTree", "cbm"), ("Lossguide", "cbm"), ("SymmetricTree", "json")]:
        options = {"cat_features": ["town", "zone"], "max_ctr_complexity": 1, "one_hot_max_size": 3}
        model = catboost.CatBoostClassifier(grow_policy=policy, **options, **quiet).fit(rows, labels)
        # Most of a small file is this text, which nothing reads.
        for key in ("params", "training", "output_options", "catboost_version_info"):
            del model.get_metadata()[key]
        with tempfile.TemporaryDirectory() as folder:
            model.save_model(f"{folder}/model", format=form)
            yield f"catboost {policy} {form}", Path(folder, "model").read_bytes()


def targets():
    """By name, what makes a damaged file out of a generator of random numbers."""
    (X, _, target), (rows, labels) = sample(), frame()
    forest = ensemble.RandomForestRegressor(1, max_depth=2, random_state=0).fit(X[:, :2], target)
    binned = ensemble.HistGradientBoostingClassifier(max_iter=1, max_leaf_nodes=3, max_bins=16)
    columns = make_column_transformer((StandardScaler(), rows.columns[:1]), (OneHotEncoder(), ["zone"]))
    boosting = ensemble.GradientBoostingClassifier(n_estimators=1, max_depth=2, random_state=0)
    boosted = xgb.XGBClassifier(n_estimators=1, max_depth=2, enable_categorical=True, n_jobs=1)
    light = lgb.LGBMClassifier(n_estimators=1, num_leaves=4, min_data_per_group=2, verbose=-1, n_jobs=1)
    objects = {
        "forest": forest,
        "histogram": binned.fit(rows, labels),
        "pipeline": make_pipeline(columns, boosting).fit(rows.fillna({"size": 0}), labels),
        "xgboost": boosted.fit(rows, labels),
        "lightgbm": light.fit(rows, labels),
    }
    files = {
        "pickle 0": pickle.dumps(forest, 0),
        "pickle 5": pickle.dumps(objects["pipeline"], 5),
        "joblib": dumped(binned),
        "compressed joblib": dumped(forest, compress=3),
        "xgboost ubj": bytes(boosted.get_booster().save_raw("ubj")),
        "lightgbm text": light.booster_.model_to_string().encode(),
        "tar": packed({"model": pickle.dumps(forest)}, "w").rstrip(b"\0") + bytes(1024),
        "zip": packed({"model.pkl": gzip.compress(pickle.dumps(forest), mtime=0)}, "zip"),
        **dict(_catboost_files(rows, labels) if find_spec("catboost") else ()),
    }
    found = {name: partial(mangled, data) for name, data in files.items()}
    for name, model in objects.items():
        found[f"values of {name}"] = partial(reworded, pickle.dumps(model, 3))
    with zipfile.ZipFile(io.BytesIO(skops.io.dumps(forest))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    logged = {"MLmodel": _MLMODEL, "model.pkl": pickle.dumps(forest)}
    for name, held, chosen in [("skops", members, "schema.json"), ("mlflow", logged, "MLmodel")]:
        found[name] = lambda random, h=held, c=chosen: packed(h | {c: mangled(h[c], random)}, "zip")
    return found


def outcome(data, folder):
    """Whether the file is "read" or "refused". No library's process is started, since they are not ours."""
    (path := Path(folder, "model")).write_bytes(data)
    checks = "silentwood.importers.checks"
    try:
        with (
            mock.patch(f"{checks}.booster_files.find_spec", return_value=None),
            mock.patch(f"{checks}.catboost_files.find_spec", return_value=None),
        ):
            forest = load(path)
    except ModelError as error:
        assert str(error).isprintable() and len(str(error)) < 2000
        return "refused"
    assert np.isfinite(forest.scores(np.zeros((1, len(forest.schema.features)), np.uint32))).all()
    return "read"


def main(runs, seed=0):
    random = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        for name, damaged in targets().items():
            print(name, dict(Counter(outcome(damaged(random), folder) for _ in range(runs))), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
