"""Files that other versions of scikit-learn saved, against the answers that those versions gave."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

from silentwood.forest import links
from silentwood.importers.loading import load
from support.natives import scores_of

ARCHIVES = sorted((Path(__file__).parent / "saved").glob("*.tar.xz"))
STEPS = [
    pytest.param(path, marks=[] if "1.7" in path.name else pytest.mark.slow)
    for path in sorted((Path(__file__).parent / "saved" / "steps").glob("*.tar.xz"))
]
ANSWERS = {"predict": links.predict, "predict_proba": links.predict_proba, "decision_function": links.raw}


@pytest.mark.parametrize("path", ARCHIVES, ids=lambda path: path.name.removesuffix(".tar.xz"))
def test_every_model_gives_the_answers_of_the_version_that_saved_it(path, tmp_path):
    with tarfile.open(path) as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive}
    answers = json.loads(files["answers.json"])
    assert len(answers) >= 12
    for name, native in answers.items():
        (tmp_path / name).write_bytes(files[f"{name}.skops"])
        forest = load(tmp_path / name)
        assert not forest.notes
        scores = scores_of(forest, np.array(native.pop("rows")))
        for method, expected in native.items():
            ours = ANSWERS[method](forest.schema, scores)
            if ours.dtype.kind == "f":
                np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-8, err_msg=f"{name} {method}")
            else:
                assert ours.tolist() == expected, name


@pytest.mark.parametrize("path", STEPS, ids=lambda path: path.name.removesuffix(".tar.xz"))
@pytest.mark.filterwarnings("ignore:.*not seen")
def test_every_step_gives_the_answers_of_the_version_that_saved_it(path, tmp_path):
    with tarfile.open(path) as archive:
        files = {member.name: archive.extractfile(member).read() for member in archive}
    answers, wrong = json.loads(files["answers.json"]), []
    assert len(answers) >= 30
    for name, native in answers.items():
        (tmp_path / name).write_bytes(files[name])
        forest = load(tmp_path / name, dtype=native["dtype"])
        scores = scores_of(forest.wide or forest, np.array(native["rows"], dtype=native["dtype"] or object))
        if not np.allclose(scores.ravel(), native["predict"], rtol=0, atol=1e-8):
            wrong.append(name)
    assert not wrong
