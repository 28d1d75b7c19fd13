"""`silentwood train` and `silentwood cluster`, run through the command line's entry point."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
import xgboost

from silentwood.cli import main
from silentwood.forest import links
from silentwood.importers.loading import load
from silentwood.rows.files.table import read_table
from silentwood.rows.values import row_keys

TRAIN = "train rows.csv --rounds 6 --depth 3"
CLUSTER = "cluster m.json --train s/train.csv --validation s/validation.csv --label kind"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command beside rows.csv, and returns its report by line, and its stderr."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(600, 2)).round(3), columns=["width", "height"])
    rows["town"] = random.choice(["Arles", "Bath", "Cork"], len(rows))
    signal = rows.width + rows.height**2 + (rows.town == "Bath") + random.normal(size=len(rows)) / 2
    rows["kind"] = np.where(signal > 1, "tall", "short")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["silentwood", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        out, err = capsys.readouterr()
        if ended.value.code:
            assert not out
            return None, str(ended.value.code)
        return {text[:22].strip(): text[22:].split() for text in out.splitlines()}, err

    return run


def test_a_trained_file_is_native_and_keeps_its_labels(run):
    report, progress = run(f"{TRAIN} --label kind -o m.json --splits s")
    assert "360 rows to train, 120 to validate and 120 to test" in progress
    test = pd.read_csv("s/test.csv", dtype={"town": "category"})
    native = xgboost.XGBClassifier(enable_categorical=True)
    native.load_model("m.json")
    predicted = np.array(["short", "tall"])[native.predict(test.drop(columns="kind"))]
    assert report["test accuracy"] == [f"{np.mean(predicted == test.kind):.4f}"]
    forest = load("m.json")
    scores = forest.scores(row_keys(forest.schema, read_table("s/test.csv"), lambda _: None))
    assert links.predict(forest.schema, scores).tolist() == predicted.tolist()


def test_clustering_later_gives_the_file_that_clustering_at_once_does(run):
    run(f"{TRAIN} --label kind -o m.json --splits s --seed 3")
    source = Path("m.json").read_bytes()
    later, progress = run(f"{CLUSTER} --test s/test.csv -o later.json --seed 3")
    at_once, _ = run(f"{TRAIN} --label kind -o once.json --cluster --seed 3")
    assert Path("later.json").read_bytes() == Path("once.json").read_bytes() != source
    assert Path("m.json").read_bytes() == source
    assert later == at_once and "sweep 1:" in progress
    assert {"nodes", "comparisons in a query", "paths", "paths shared", "query cost (NTTs)"} < set(later)
    before, after = map(int, later["distinct splits"])
    assert after < before
    assert load("later.json").schema.classes == ("short", "tall")


def test_a_missing_marker_is_clustered_as_a_missing_value_is(run):
    run(f"{TRAIN} --label kind -o m.json --splits s")
    for marker, output in ((np.nan, "empty.json"), (-999, "marked.json --missing -999")):
        for path in ("s/train.csv", "s/validation.csv"):
            rows = pd.read_csv(path)
            rows.loc[::5, "width"] = marker
            rows.to_csv(path, index=False)
        run(f"{CLUSTER} -o {output}")
    run(f"{CLUSTER} -o unmarked.json")
    empty, marked, unmarked = (Path(f"{name}.json").read_bytes() for name in ("empty", "marked", "unmarked"))
    assert empty == marked != unmarked


def test_regression_is_told_from_the_labels_and_guarded_by_its_loss(run):
    report, progress = run(f"{TRAIN} --label width -o m.ubj --intensity 0.3")
    before, after = map(float, report["validation rmse"])
    assert "regression" in progress and after <= before
    assert xgboost.Booster(model_file="m.ubj").feature_names == ["height", "town", "kind"]


def test_adaboost_goes_through_skops_files(run):
    run(f"{TRAIN} --label kind --ignore town -o m.skops --splits s")
    report, _ = run(f"{CLUSTER.replace('.json', '.skops')} --test s/test.csv -o c.skops")
    test = pd.read_csv("s/test.csv")
    models = [skops.io.load(name, trusted=["sklearn.tree._tree.Tree"]) for name in ("m.skops", "c.skops")]
    assert report["test accuracy"] == [f"{m.score(test[['width', 'height']], test.kind):.4f}" for m in models]


def test_an_input_is_replaced_only_when_asked(run):
    run(f"{TRAIN} --label kind -o m.json --splits s")
    Path("alias.json").symlink_to("m.json")
    files = {path: path.read_bytes() for path in [Path("m.json"), *Path("s").iterdir()]}
    for line in (f"{CLUSTER} -o m.json", f"{CLUSTER} -o alias.json", f"{CLUSTER} -o s/train.csv --overwrite"):
        assert "is the input" in run(line)[1]
    assert "would overwrite" in run("train s/train.csv --label kind -o n.json --splits s")[1]
    assert all(path.read_bytes() == content for path, content in files.items())
    run(f"{CLUSTER} -o m.json --overwrite")
    assert Path("m.json").read_bytes() != files[Path("m.json")]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--label knid -o m.json", "knid"),
        ("--label kind -o m.pkl", "end it in .json or .ubj"),
        ("--label kind -o m.json --model adaboost", "end it in .skops"),
        ("--label kind -o absent/m.json", "folder that exists"),
        ("--label kind -o m.skops", "categories in"),
        ("--label width -o m.skops", "AdaBoost regression"),
        ("--label kind -o m.json --task regression", "holds text"),
        ("--label width -o m.json --task classification", "holds no classes"),
        ("--label kind -o m.json --guard auc", "add --cluster"),
        ("--label width -o m.json --cluster --guard auc", "use rmse"),
        ("--label kind -o m.json --intensity 20", "from 0 to 1"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(run, options, cause):
    report, error = run(f"{TRAIN} {options}")
    assert report is None and cause in error and "\n" not in error
    assert [path.name for path in Path().iterdir()] == ["rows.csv"]


@pytest.mark.parametrize("more", ["", "--cluster"])
def test_a_model_has_its_training_rows_categories_in_any_script_and_no_others(run, more):
    towns = ["Z\u00fcrich", "Bath", "\u6771\u4eac", "\u6771\u5317", "\u00e9", "\u00e8"]
    rows = [f"{i},{towns[i % 6]},{i % 6 % 2}\n" for i in range(240)] + [f"0,rare{i},0\n" for i in range(15)]
    Path("rows.csv").write_text("x,town,y\n" + "".join(rows), encoding="utf-8")
    assert run(f"{TRAIN} --label y -o m.json --splits parts {more}")[0] is not None
    forest = load("m.json")
    trained = {*pd.read_csv("parts/train.csv")["town"]}
    assert {*forest.schema.features[1].categories} == trained
    assert {*towns} < trained and len(trained) < 21
    scores = forest.scores(row_keys(forest.schema, [[0, town] for town in towns]))
    assert (scores[:, 0] > 0).tolist() == [False, True] * 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,0\n2,1\n", "too few rows"),
        ("x,y\n1,0\n2,0\n", "the same"),
        ("x<1,y\n1,0\n2,1\n", "rename"),
        ("x,y\ninf,0\n2,1\n", "beyond float32"),
    ],
)
def test_rows_that_cannot_be_trained_on_are_explained(run, text, cause):
    Path("rows.csv").write_text(text)
    assert cause in run(f"{TRAIN} --label y -o m.json")[1]
