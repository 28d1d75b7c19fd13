"""Model files that are re-saved, of the wrong kind, damaged or too large."""

import gzip
import io
import json
import pickle
import random
import re
import struct
import zipfile

import lightgbm as lgb
import numpy as np
import pytest
import skops.io
import treelite
import xgboost as xgb
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from silentwood.errors import ModelError
from silentwood.importers import loading
from silentwood.importers.loading import load
from support.natives import assert_close, frame, sample, scores_of
from support.saved import packed

ROWS, LABELS = frame()
X, _, TARGET = sample()


def old_binary(left=1, nodes=3, major=0):
    """A logistic stump on the second of two features, as XGBoost wrote it before JSON."""
    texts = b"".join(struct.pack("<Q", len(text)) + text for text in (b"binary:logistic", b"gbtree"))
    stump = [(-1, left, 2, 1 | 1 << 31, 0.5), (0, -1, -1, 0, -1.0), (0, -1, -1, 0, 2.0)]
    return b"".join(
        [
            struct.pack("<fIiiiI112x", 0.25, 2, 0, 0, 0, major) + texts,
            struct.pack("<ii152x", 1, 1) + struct.pack("<ii140x", 1, nodes),
            *(struct.pack("<iiiIf", *node) for node in stump),
            bytes(3 * 16 + 4),
        ]
    )


@pytest.fixture(scope="module")
def saved():
    boosted = xgb.XGBClassifier(n_estimators=2, max_depth=3, enable_categorical=True, n_jobs=1).fit(
        ROWS, LABELS
    )
    vector = xgb.XGBRegressor(n_estimators=2, max_depth=2, multi_strategy="multi_output_tree", n_jobs=1)
    light = lgb.LGBMClassifier(n_estimators=2, num_leaves=6, min_data_per_group=2, verbose=-1, n_jobs=1)
    return {
        "json": bytes(boosted.get_booster().save_raw("json")),
        "ubj": bytes(boosted.get_booster().save_raw("ubj")),
        "vector": bytes(vector.fit(X, X[:, :2]).get_booster().save_raw("json")),
        "txt": light.fit(ROWS, LABELS).booster_.model_to_string().encode(),
        "skops": skops.io.dumps(RandomForestRegressor(2, max_depth=2).fit(X, TARGET)),
        "binary": old_binary(),
    }


@pytest.fixture
def read(tmp_path, capfd):
    def read(data):
        (tmp_path / "model").write_bytes(data)
        return load(tmp_path / "model")

    yield read
    assert capfd.readouterr() == ("", "")


def refusal(read, data):
    with pytest.raises(ModelError) as caught:
        read(data)
    assert str(caught.value).isprintable()
    return str(caught.value)


@pytest.mark.parametrize("kind", ["json", "txt"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r", " \n"])
def test_text_as_an_editor_saves_it(saved, read, kind, encoding, ending):
    text = saved[kind].decode() if kind == "txt" else json.dumps(json.loads(saved[kind]), indent=1)
    original, resaved = read(saved[kind]), read(f"\n{text}\n\n".replace("\n", ending).encode(encoding))
    assert resaved.schema == original.schema
    np.testing.assert_array_equal(scores_of(resaved, ROWS), scores_of(original, ROWS))


def test_whole_floats_written_as_integers(saved, read):
    document = json.loads(saved["json"])
    conditions = document["learner"]["gradient_booster"]["model"]["trees"][0]["split_conditions"]
    conditions[-1] = 3
    assert 3 in read(json.dumps(document).encode()).trees[0].values


@pytest.mark.parametrize("major", [0, 1])
def test_the_old_binary_format_reads_as_treelite_reads_it(read, tmp_path, major):
    forest = read(old_binary(major=major))
    native = treelite.frontend.load_xgboost_model_legacy_binary(tmp_path / "model")
    rows = np.array([[0, 0.4], [0, 0.5], [9, np.nan]], np.float32)
    assert_close(scores_of(forest, rows), treelite.gtil.predict(native, rows, pred_margin=True)[:, 0])


@pytest.mark.parametrize("kind", ["json", "ubj", "txt", "skops", "binary"])
def test_every_truncation_is_refused(saved, read, kind):
    data = saved[kind].rstrip(b"\n")
    for length in {*np.linspace(0, len(data) - 1, 60).astype(int), len(data) - 2}:
        assert refusal(read, data[:length])


@pytest.mark.parametrize("kind", ["json", "vector", "ubj", "txt", "binary"])
def test_random_damage_gives_a_forest_or_a_refusal(saved, read, kind):
    chance, data, refused = random.Random(0), saved[kind], 0
    numbers = list(re.finditer(rb"-?\d[\d.E-]*", data.partition(b"end of trees")[0]))
    for _ in range(150):
        if kind in ("ubj", "binary"):
            start = chance.randrange(len(data))
            end, patch = start + 1, bytes([chance.choice([0, 1, 127, 255])])
        else:
            start, end = chance.choice(numbers).span()
            patch = chance.choice(
                [b"0", b"-1", b"-7", b"2", b"0.5", b"1e99", b"2147483647", b"9" * 20, b"null"]
            )
        try:
            forest = read(data[:start] + patch + data[end:])
        except ModelError as error:
            assert str(error).isprintable()
            refused += 1
        else:
            keys = np.zeros((1, len(forest.schema.features)), np.uint32)
            assert np.isfinite(forest.scores(keys)).all()
    assert refused > 10


@pytest.mark.parametrize(
    ("kind", "pattern", "patch", "cause"),
    [
        ("json", rb'"left_children":\[1', b'"left_children":[0', "cycle"),
        ("json", rb'"left_children":\[1', b'"left_children":[2', "two parents"),
        ("json", rb'"right_children":\[2', b'"right_children":[999', "does not exist"),
        ("json", rb'"split_indices":\[\d+', b'"split_indices":[4', "feature that does not exist"),
        ("json", rb'"categories_sizes":\[\d+', b'"categories_sizes":[99999', "category sets"),
        ("json", rb'"num_nodes":"\d+', b'"num_nodes":"2000000000', "size that it declares"),
        ("json", rb'"num_class":"0', b'"num_class":"2000000000', "2000000000 outputs"),
        ("json", rb'"num_feature":"4","num_target', b'"num_feature":"2000000000","num_target', "features"),
        ("json", rb'[^,]+\],"split_indices', b'NaN],"split_indices', "not a finite number"),
        ("json", rb'"tree_info"', b'"other"', "lacks the field 'tree_info'"),
        ("txt", rb"left_child=-?\d+", b"left_child=0", "cycle"),
        ("txt", rb"num_leaves=\d+", b"num_leaves=2000000000", "differ in length"),
        ("txt", rb"max_feature_idx=3", b"max_feature_idx=2000000000", "features"),
        ("txt", rb"objective=binary", b"objective=\x1b[2Jnovel", "novel"),
        ("ubj", rb"\[\$d#L.{8}", b"[$d#L\x7f" + bytes(7), "ends too soon"),
    ],
)
def test_damage_is_named(saved, read, kind, pattern, patch, cause):
    assert cause in refusal(read, re.sub(pattern, lambda _: patch, saved[kind], count=1, flags=re.S))


def test_a_damaged_old_binary(read):
    assert "cycle" in refusal(read, old_binary(left=0))
    assert "ends too soon" in refusal(read, old_binary(nodes=2**31 - 1))


def test_damaged_trees_in_a_skops_file(read):
    model = RandomForestRegressor(1, max_depth=2).fit(X, TARGET)
    model.estimators_[0].tree_.children_left[1] = 0
    assert "cycle" in refusal(read, skops.io.dumps(model))
    model = HistGradientBoostingRegressor(max_iter=1).fit(X, TARGET)
    model._predictors[0][0].nodes["right"][0] = 10**9
    assert "does not exist" in refusal(read, skops.io.dumps(model))


def test_a_skops_tree_that_misstates_its_size(saved, read, tmp_path):
    (tmp_path / "sound").write_bytes(saved["skops"])
    with zipfile.ZipFile(tmp_path / "sound") as sound, zipfile.ZipFile(tmp_path / "false", "w") as false:
        for name in sound.namelist():
            false.writestr(
                name, re.sub(rb'("node_count": \{[^}]*"content": ")7', rb"\g<1>-7", sound.read(name))
            )
    assert "size that it declares" in refusal(read, (tmp_path / "false").read_bytes())


def test_a_skops_file_with_foreign_types_is_not_loaded(read):
    assert "random.Random" in refusal(read, skops.io.dumps(random.Random))


def test_oversized_files(saved, read, tmp_path, monkeypatch):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(loading.MAX_FILE_BYTES + 1)
    with pytest.raises(ModelError, match="over 256 MiB"):
        load(tmp_path / "huge")
    assert "damaged" in refusal(read, b"[" * 100_000)
    monkeypatch.setattr(loading, "MAX_FILE_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "packed", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("schema.json", bytes(2 << 20))
    assert "unpacks to over 1 MiB" in refusal(read, (tmp_path / "packed").read_bytes())
    monkeypatch.setattr("silentwood.importers.assembly.MAX_NODES", 12)
    assert "over 12 nodes" in refusal(read, saved["txt"])


@pytest.mark.parametrize("protocol", [3, -1, "2", None])
def test_a_skops_file_of_an_unknown_protocol_is_refused(saved, read, protocol):
    with zipfile.ZipFile(io.BytesIO(saved["skops"])) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    schema = json.loads(files["schema.json"]) | {"protocol": protocol}
    changed = packed(files | {"schema.json": json.dumps(schema).encode()}, "zip")
    assert f"skops' protocol {protocol!r}" in refusal(read, changed)


@pytest.mark.parametrize("kind", ["json", "txt", "skops"])
def test_a_compressed_file_is_unpacked(saved, read, kind):
    data = saved[kind]
    padded = gzip.compress(data[:100]) + gzip.compress(data[100:]) + bytes(512)
    np.testing.assert_array_equal(read(padded).trees[0].values, read(data).trees[0].values)


def test_other_kinds_of_file_are_named(saved, read, tmp_path):
    booster = xgb.Booster(model_file=bytearray(saved["json"]))
    for form in ("json", "text"):
        booster.dump_model(tmp_path / "dump", dump_format=form)
        assert "save_model" in refusal(read, (tmp_path / "dump").read_bytes())
    listing = lgb.Booster(model_str=saved["txt"].decode()).dump_model()
    assert "LightGBM dump_model" in refusal(read, json.dumps(listing).encode())
    assert "empty" in refusal(read, b" \n")
    assert "git lfs pull" in refusal(read, b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n")
    assert "not a model file" in refusal(read, b"a,b\n1,2\n")
    assert "not an XGBoost or CatBoost model" in refusal(read, b'{"a": 1}')
    for path in (tmp_path, tmp_path / "nowhere"):
        with pytest.raises(ModelError, match="give the path of a model file"):
            load(path)


@pytest.mark.parametrize("mode", ["w:gz", "w", "zip", "mlflow"])
@pytest.mark.parametrize("kind", ["json", "ubj", "txt", "skops", "binary"])
def test_a_model_is_found_in_an_archive_or_an_mlflow_folder(saved, read, tmp_path, kind, mode):
    config = xgb.Booster(model_file=bytearray(saved["json"])).save_config().encode()
    files = {"MLmodel": b"flavors:", "config.json": config, "data/model": saved[kind], "data/run.py": b""}
    if mode == "mlflow":
        (tmp_path / "run/data").mkdir(parents=True)
        for name, data in files.items():
            (tmp_path / "run" / name).write_bytes(data)
    forest = load(tmp_path / "run") if mode == "mlflow" else read(packed(files, mode))
    assert "'data/model', without 'data/run.py'" in forest.notes[0]
    np.testing.assert_array_equal(forest.trees[0].values, read(saved[kind]).trees[0].values)


def test_an_archive_without_exactly_one_model_is_refused(saved, read, monkeypatch):
    assert "several models, 'a', 'b'" in refusal(read, packed({"a": saved["json"], "b": saved["txt"]}))
    assert "several models" in refusal(read, packed({"a.pkl": pickle.dumps(1), "b": pickle.dumps(2)}))
    assert "holds no" in refusal(read, packed({"notes": b"none"}))
    whole = packed({"a": saved["json"]})
    for length in (20, len(whole) // 2, len(whole) - 30):
        assert re.search("cut short|compressed", refusal(read, whole[:length]))
    monkeypatch.setattr(loading, "MAX_FILE_BYTES", 1 << 20)
    assert "unpacks to over 1 MiB" in refusal(read, packed({"a": bytes(2 << 20)}))


def test_random_damage_to_a_skops_file_never_reaches_native_code(read):
    chance, refused = random.Random(0), 0
    model = HistGradientBoostingRegressor(max_iter=1, max_leaf_nodes=4).fit(ROWS, LABELS)
    for data in map(skops.io.dumps, [model, RandomForestRegressor(1, max_depth=2).fit(X, TARGET)]):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = {name: archive.read(name) for name in archive.namelist()}
        name = next(name for name in files if b"threshold" in files[name][:400])
        for _ in range(25):
            broken = bytearray(files[name])
            for _ in range(6):
                broken[chance.randrange(broken.index(b"\n") + 1, len(broken))] = chance.choice([1, 127, 255])
            try:
                read(packed(files | {name: bytes(broken)}, "zip"))
            except ModelError:
                refused += 1
    assert refused > 10
