"""Pickles that other versions of each library wrote, against the answers that those versions gave.

saved/make_pickles.py made them, under NumPy 1.19 to 2 and pandas 1.1 to 3.
"""

import json
import pickle
import re
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

from silentwood import ModelError, load
from silentwood.forest import links
from silentwood.importers.checks import catboost_files
from support.natives import assert_close, scores_of
from support.saved import refusal_of, written

ARCHIVES = sorted((Path(__file__).parent / "saved" / "pickles").glob("*.tar.xz"))
# Before 1.2, only forests and scalers must be read. The rest is answered rightly, or refused for its age.
MAY_BE_TOO_OLD = re.compile(r"sklearn-(0\.22\..*-binned.*|(0|1\.0|1\.1)\..*-pipeline)")


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: path.name.removesuffix(".tar.xz"))
def test_every_model_gives_the_answers_of_the_version_that_saved_it(path, tmp_path, monkeypatch):
    monkeypatch.setattr(catboost_files, "find_spec", lambda _: None)
    with tarfile.open(path) as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive}
    answers = json.loads(files["answers.json"])
    assert len(answers) >= 17
    for name, native in answers.items():
        file, rows = written(tmp_path, files[name], name), pd.DataFrame(native.pop("rows"))
        try:
            forest = load(file, categories=rows if name.startswith("catboost") else None)
        except ModelError as error:
            assert MAY_BE_TOO_OLD.fullmatch(name) and "train it again with 1.2 or later" in str(error)
            continue
        forest = forest.wide or forest
        # Before 1.0, scikit-learn kept no names.
        assert forest.schema.named != name.startswith("sklearn-0"), name
        for method, expected in native.items():
            ours = getattr(links, method)(forest.schema, scores_of(forest, rows))
            if ours.dtype.kind == "f":
                assert_close(ours, np.array(expected))
            else:
                assert ours.tolist() == np.ravel(expected).tolist(), name


def test_a_version_older_than_any_that_is_read_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("sklearn.base.__version__", "0.19.1")
    data = pickle.dumps(DecisionTreeRegressor().fit([[0], [1]], [0, 1]))
    assert "scikit-learn 0.19.1 saved it" in refusal_of(written(tmp_path, data))
