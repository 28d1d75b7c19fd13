"""Models as files, and the comparison of what is read from one with the model that was saved."""

import io
import tarfile
import zipfile

import joblib
import numpy as np
import pytest

from silentwood import ModelError, load
from silentwood.forest import links
from support.batches import batch_scores, small_plan
from support.natives import assert_close, circuit_scores, keys_of, scores_of


def dumped(value, **options):
    file = io.BytesIO()
    joblib.dump(value, file, **options)
    return file.getvalue()


def packed(files, mode="w:gz"):
    buffer = io.BytesIO()
    if mode == "zip":
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, data in files.items():
                archive.writestr(name, data)
        return buffer.getvalue()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def written(folder, data, name="model"):
    (folder / name).write_bytes(data)
    return folder / name


def refusal_of(source, **options):
    with pytest.raises(ModelError) as caught:
        load(source, **options)
    assert str(caught.value).isprintable()
    return str(caught.value)


def assert_predicts(forest, model, rows, circuits=False):
    """As `predict` and any `predict_proba` do. With `circuits`, also by the row and in bulk, on `clear`."""
    forest = forest.wide or forest
    assert not any("not checked" in note for note in forest.notes), forest.notes
    every = [scores_of(forest, rows)]
    if circuits:
        every += [circuit_scores(forest, rows[:2]), batch_scores(small_plan(forest), keys_of(forest, rows))]
    for scores in every:
        asked, schema = rows[: len(scores)], forest.schema
        ours = links.predict(schema, scores)
        native = np.reshape(model.predict(asked), ours.shape)
        if schema.classes is None:
            assert_close(ours, native)
        else:
            assert ours.tolist() == native.tolist()
            assert links.has_probabilities(schema) == hasattr(model, "predict_proba")
            if links.has_probabilities(schema):
                assert_close(links.predict_proba(schema, scores), model.predict_proba(asked))
