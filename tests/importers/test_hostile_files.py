"""Model files that were made to do harm: nothing in them runs, and each is refused within its caps."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import subprocess
import sys
import tarfile
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingClassifier, RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from silentwood import ModelError, load
from silentwood.importers import loading
from silentwood.importers.checks.sklearn_files import native_copy
from silentwood.importers.formats import pickle_opcodes
from silentwood.importers.formats.pickle import loads
from support import fuzz_models
from support.natives import sample
from support.saved import dumped, refusal_of, written

X, LABELS, TARGET = sample(classes=3)
LIMIT = 1 << 20
# Far more than the limit, and than any buffer that a reader may hold besides.
BOMB = 48 << 20
START = b"\x80\x04"


class Asks:
    """Pickled as a call, whose result may be given a state."""

    def __init__(self, *reduced):
        self.reduced = reduced

    def __reduce__(self):
        return self.reduced


def array_of(shape, dtype, contents):
    maker, arguments, _ = np.zeros(1).__reduce__()
    return Asks(maker, arguments, (1, shape, dtype, False, contents))


def forged_dtype(name, *state):
    return Asks(np.dtype, (name, False, True), (3, "|", *state))


def doubled(levels, kind=list):
    value = kind([0])
    for _ in range(levels):
        value = kind([value, value])
    return value


def zipped(method, declared=None):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        archive.writestr("schema.json", bytes(BOMB))
    return file.getvalue().replace(struct.pack("<I", BOMB), struct.pack("<I", declared or BOMB))


def long_name():
    header = tarfile.TarInfo("name")
    header.type, header.size = tarfile.GNUTYPE_LONGNAME, BOMB
    return gzip.compress(header.tobuf() + bytes(BOMB), 1)


def claimed(size):
    """A joblib file whose array claims more than it holds."""
    return dumped(np.zeros(12345), protocol=2).replace(
        b"M90\x85", b"\x8a\x06" + size.to_bytes(6, "little") + b"\x85"
    )


_MANY_TIMES = b"2\x86" * 80
BOMBS = {
    "lists named twice": (lambda: pickle.dumps(doubled(60)), "would take over"),
    "a key of tuples named twice": (lambda: START + b"})" + _MANY_TIMES + b"Ns.", "would take over"),
    "a set of them": (lambda: START + b"\x8f()" + _MANY_TIMES + b"\x90.", "would take over"),
    "one array many times": (lambda: pickle.dumps([np.zeros(10**5)] * 1000), "would take over"),
    "a huge memo": (lambda: START + b"Nr\xff\xff\xff\xff.", "makes no sense"),
    "deep lists": (lambda: START + b"]" * 10000 + b"a" * 9999 + b".", "nests over"),
    "a deep key": (lambda: START + b"})" + b"\x85" * 15000 + b"Ns.", "nests over"),
    "many parts": (lambda: START + b"\x8f" * 100000 + b".", "parts"),
    "long bytes": (lambda: START + b"\x8e" + struct.pack("<Q", 1 << 40) + b".", "cut short"),
    "long text": (lambda: START + b"X\xff\xff\xff\x7f.", "cut short"),
    "a long number": (lambda: START + b"\x8b\xff\xff\xff\x7f.", "cut short"),
    "a size for bytearray": (lambda: pickle.dumps(Asks(bytearray, (1 << 32,))), "wrong kind"),
    "a list of a range": (lambda: pickle.dumps(Asks(list, (range(1 << 40),))), "would take over"),
    "a list of bytes": (lambda: pickle.dumps(Asks(list, (bytes(100),))), "wrong kind"),
    "keys of one hash": (lambda: pickle.dumps(dict.fromkeys(range(0, 999 << 61, (1 << 61) - 1))), "repeats"),
    "a huge array": (
        lambda: pickle.dumps(array_of((1 << 32,), np.dtype("f8"), b"")),
        "size that it declares",
    ),
    "a huge array of objects": (lambda: pickle.dumps(array_of((1 << 32,), np.dtype("O"), [])), "size that"),
    "many empty rows": (lambda: pickle.dumps(array_of((1 << 32, 0), np.dtype("f8"), b"")), "would take over"),
    "a huge array in joblib": (lambda: claimed(1 << 36), "cut short"),
    "zlib": (lambda: zlib.compress(bytes(BOMB), 1), "unpacks to over"),
    "bz2": (lambda: bz2.compress(bytes(BOMB), 1), "unpacks to over"),
    "xz": (lambda: lzma.compress(bytes(BOMB), preset=0), "unpacks to over"),
    "zstd": (lambda: pytest.importorskip("zstandard").compress(bytes(BOMB)), "unpacks to over"),
    "lz4": (lambda: pytest.importorskip("lz4.frame").compress(bytes(BOMB)), "unpacks to over"),
    "a huge dictionary": (lambda: b"\x5d\x00\x00\x00\xff" + b"\xff" * 8 + bytes(20), "damaged"),
    "many streams": (lambda: gzip.compress(b"") * 20000, "damaged"),
    "a long name in a tar": (long_name, "unpacks to over"),
    "a zip that understates": (lambda: zipped(zipfile.ZIP_DEFLATED, 100), "damaged"),
    "a zip of bz2 that understates": (lambda: zipped(zipfile.ZIP_BZIP2, 100), "damaged"),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_bomb_is_refused_in_little_memory(name, tmp_path, monkeypatch):
    make, cause = BOMBS[name]
    path = written(tmp_path, make())
    monkeypatch.setattr(loading, "MAX_FILE_BYTES", LIMIT)
    monkeypatch.setattr(pickle_opcodes, "MAX_OPCODES", 1 << 16)
    tracemalloc.start()
    try:
        message, peak = refusal_of(path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert cause in message
    assert peak < 16 * LIMIT


def test_a_pickle_is_given_only_so_much_time(tmp_path, monkeypatch):
    monkeypatch.setattr(pickle_opcodes, "MAX_SECONDS", -1)
    assert "s to read" in refusal_of(written(tmp_path, pickle.dumps([1])))


def test_no_bytes_become_pointers():
    pointers = b"\x41" * 16
    lying = forged_dtype("V8", None, ("a",), {"a": (np.dtype("O"), 0)}, 8, 1, 0)
    beyond = forged_dtype("V8", None, ("a",), {"a": (np.dtype("f8"), (1 << 31) - 1)}, 8, 1, 0)
    for dtype in (forged_dtype("O8", None, None, None, -1, -1, 0), lying, beyond):
        with pytest.raises(ValueError):
            loads(pickle.dumps(array_of((2,), dtype, pointers)), LIMIT)
    made = loads(pickle.dumps(Asks(np.ndarray, ((2,), np.dtype("O"), pointers))), LIMIT)
    assert (made.module, made.name) == ("numpy", "ndarray")


def _no_tree():
    model = GradientBoostingClassifier(n_estimators=1).fit(X, LABELS)
    return pickle.dumps(model, 2).replace(b"\nTree\n", b"\nBush\n"), "no tree"


def _codes_beyond_the_columns():
    rows = np.arange(200)[:, None] ** 2 % 7
    model = make_pipeline(OneHotEncoder(max_categories=3, sparse_output=False), RandomForestRegressor(1))
    model.fit(rows, TARGET)[0]._default_to_infrequent_mappings[0] += 1 << 30
    return pickle.dumps(model), "OneHotEncoder does not run"


@pytest.mark.parametrize("make", [_no_tree, _codes_beyond_the_columns])
def test_what_would_crash_scikit_learn_does_not_reach_it(make, tmp_path):
    data, cause = make()
    assert cause in refusal_of(written(tmp_path, data))


def test_scores_of_the_wrong_width_do_not_reach_the_trees():
    model = GradientBoostingClassifier(n_estimators=1).fit(X, LABELS)
    copy = native_copy(loads(pickle.dumps(model), LIMIT))
    np.testing.assert_array_equal(copy.predict_proba(X), model.predict_proba(X))
    copy.init_, copy.n_trees_per_iteration_ = "zero", 1
    with pytest.raises(ModelError, match="disagree"):
        copy.predict(X)


_AUDITED = """
import sys
from silentwood import ModelError, load
load(sys.argv[1])
# Protocol 0 spells text in these.
b"a".decode("raw_unicode_escape"), b"a".decode("ascii")
seen = []
watched = ("import", "exec", "compile", "os.system", "os.mkdir", "subprocess.Popen", "pickle.find_class")
sys.addaudithook(lambda event, arguments: event in watched and seen.append((event, arguments[0])))
for path in sys.argv[2:]:
    try:
        load(path)
    except ModelError:
        pass
print(seen)
"""


def test_nothing_that_a_file_names_is_imported_or_called(tmp_path):
    mark = str(tmp_path / "ran")
    model = RandomForestRegressor(1, max_depth=1).fit(X, TARGET)
    sound = pickle.dumps(model, 2)
    calls = [
        Asks(eval, (f"open({mark!r}, 'w')",)),
        Asks(open, (mark, "w")),
        Asks(np.save, (mark, 1)),
        Asks(pickle.loads, (pickle.dumps(Asks(open, (mark, "w"))),)),
    ]
    files = [b"cthis\ns\n.", b"\x80\x02(V" + mark.encode() + b"\nios\nmkdir\n."]
    for call in calls:
        model.note = np.array([call], dtype=object)
        files += [pickle.dumps(call), dumped(model)]
    # A class of scikit-learn's, said to live in a module that a forest does not need.
    files += [sound.replace(b"sklearn.tree._classes", b"sklearn.datasets._lfw")]
    paths = [written(tmp_path, data, str(index)) for index, data in enumerate([sound, *files])]
    run = subprocess.run([sys.executable, "-c", _AUDITED, *paths], capture_output=True, text=True)
    assert run.stdout == "[]\n", run.stdout + run.stderr
    assert not list(tmp_path.glob("ran*"))
    assert load(paths[4]).trees


def test_data_outside_the_file_is_not_looked_for(tmp_path):
    for data in (START + b"Pname\n.", START + b"\x82\x01.", b"\x80\x05\x97."):
        assert "outside itself" in refusal_of(written(tmp_path, data))
    assert "protocol 6" in refusal_of(written(tmp_path, b"\x80\x06N."))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("runs", [15, pytest.param(150, marks=pytest.mark.slow)])
def test_random_damage_gives_a_forest_or_a_refusal(runs, tmp_path, capfd):
    random = np.random.default_rng(runs)
    kinds = fuzz_models.targets().values()
    outcomes = [fuzz_models.outcome(damaged(random), tmp_path) for damaged in kinds for _ in range(runs)]
    assert 0.1 < outcomes.count("read") / len(outcomes) < 0.6
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("protocol", [0, 5])
def test_every_truncation_of_a_pickle_is_called_one(protocol, tmp_path):
    model = RandomForestRegressor(1, max_depth=2).fit(X, TARGET)
    for data in (pickle.dumps(model, protocol), dumped(model, protocol=protocol)):
        for length in np.linspace(40, len(data) - 1, 40).astype(int):
            assert "cut short" in refusal_of(written(tmp_path, data[:length]))
