"""Splitting rows, fitting XGBoost or AdaBoost on them, and saving the result. A seed repeats all of it."""

import json
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.files import replacing
from silentwood.text import one_line

RowNumbers = NDArray[np.intp]

SUFFIXES = {"xgboost": (".json", ".ubj"), "adaboost": (".skops",)}


def split_rows(
    labels: NDArray[Any], *, seed: int, validation: float, test: float, by_class: bool
) -> tuple[RowNumbers, RowNumbers, RowNumbers]:
    """Training, validation and test row numbers. With `by_class`, each class is shared out in proportion.

    A class always keeps a training row, and the test rows do not depend on `validation`.
    """
    order = np.random.default_rng(seed).permutation(len(labels))
    groups = np.unique(labels[order], return_inverse=True)[1] if by_class else np.zeros(len(order), int)
    part = np.zeros(len(order), dtype=int)
    for group in range(groups.max(initial=-1) + 1):
        members = np.flatnonzero(groups == group)
        tested = min(round(test * len(members)), len(members) - 1)
        held = min(tested + round(validation * len(members)), len(members) - 1)
        part[members[:tested]] = 2
        part[members[tested:held]] = 1
    return order[part == 0], order[part == 1], order[part == 2]


def fit_xgboost(
    rows: Any,
    labels: NDArray[Any],
    *,
    rounds: int,
    depth: int,
    seed: int,
    classify: bool = True,
    watch: Callable[[int], None] = lambda _: None,
) -> Any:
    """A Booster, with XGBoost's defaults for all else. `watch` hears how many rounds are done.

    XGBoost numbers classes from 0, so other labels are kept in an attribute, where the loader finds them.
    """
    import xgboost

    class Watcher(xgboost.callback.TrainingCallback):
        def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
            watch(epoch + 1)
            return False

    wrapper: dict[str, Any] = {"_estimator_type": "classifier" if classify else "regressor"}
    if classify:
        classes, labels = np.unique(labels, return_inverse=True)
        if classes.tolist() != list(range(len(classes))):
            wrapper["classes_"] = classes.tolist()
    model = (xgboost.XGBClassifier if classify else xgboost.XGBRegressor)(
        n_estimators=rounds,
        max_depth=depth,
        random_state=seed,
        enable_categorical=True,
        callbacks=[Watcher()],
    )
    foreign = garbled_columns(rows)
    vocabularies = {rows.columns.get_loc(name): rows[name].cat.categories.tolist() for name in foreign}
    if foreign:
        rows = rows.copy()
        for name in foreign:
            rows[name] = rows[name].cat.rename_categories([*map(str, range(len(rows[name].cat.categories)))])
    try:
        booster = model.fit(rows, labels).get_booster()
    except ValueError as error:
        raise InputError(f"XGBoost cannot train on these rows: {first_line(error)}") from error
    if foreign:
        _restore_categories(booster, vocabularies)
    booster.set_attr(scikit_learn=json.dumps(wrapper))
    return booster


def garbled_columns(rows: Any) -> list[str]:
    """The columns whose categories XGBoost would garble: before 3.4 it counts characters as bytes."""
    import xgboost

    if tuple(map(int, xgboost.__version__.split(".")[:2])) >= (3, 4) or not hasattr(rows, "dtypes"):
        return []
    factors = [name for name, kind in rows.dtypes.items() if kind == "category"]
    return [name for name in factors if not "".join(map(str, rows[name].cat.categories)).isascii()]


def _restore_categories(booster: Any, vocabularies: Mapping[int, Sequence[str]]) -> None:
    """Put the true categories in place of those that stood in for them, as XGBoost 3.4 would save them."""
    document = json.loads(booster.save_raw("json"))
    saved = document["learner"]["gradient_booster"]["model"]["cats"]
    for column, categories in vocabularies.items():
        # XGBoost keeps and sorts text as signed bytes.
        texts = [np.frombuffer(category.encode(), np.int8).tolist() for category in categories]
        offsets = [0, *accumulate(map(len, texts))]
        saved["enc"][column] = {"offsets": offsets, "values": [*chain.from_iterable(texts)]}
        start = saved["feature_segments"][column]
        saved["sorted_idx"][start : start + len(texts)] = sorted(range(len(texts)), key=texts.__getitem__)
    booster.load_model(bytearray(json.dumps(document, ensure_ascii=False).encode()))
    # This tells the loader that they are whole, whichever version the file names.
    booster.set_attr(utf8_categories="1")


def fit_adaboost(rows: Any, labels: NDArray[Any], *, rounds: int, depth: int, seed: int) -> Any:
    """An AdaBoostClassifier over decision trees."""
    from sklearn.ensemble import AdaBoostClassifier
    from sklearn.tree import DecisionTreeClassifier

    model = AdaBoostClassifier(
        DecisionTreeClassifier(max_depth=depth), n_estimators=rounds, random_state=seed
    )
    try:
        return model.fit(rows, np.array(labels.tolist()))
    except ValueError as error:
        raise InputError(f"AdaBoost cannot train on these rows: {first_line(error)}") from error


def first_line(error: Exception) -> str:
    """A library's message, without XGBoost's time, source file and stack trace."""
    return one_line(re.sub(r"^\[[\d:]+\] \S+:\d+: ", "", str(error).partition("\n")[0]))


def booster_of(model: Any) -> Any:
    """The Booster of an XGBoost model, and None for any other."""
    xgboost = sys.modules.get("xgboost")
    if xgboost is None or not isinstance(model, xgboost.Booster | xgboost.XGBModel):
        return None
    return model if isinstance(model, xgboost.Booster) else model.get_booster()


def library_of(model: Any) -> str:
    return "adaboost" if booster_of(model) is None else "xgboost"


def check_destination(path: Path, library: str, inputs: Sequence[Path] = ()) -> None:
    """Refuse a path that a model cannot be saved to, or that leads to one of the `inputs`."""
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"the output {path} is the input {source}: name another file")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} cannot be written: name a file in a folder that exists")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path} cannot be written: name a file in a folder that you may write to")
    # XGBoost chooses its parser by the suffix.
    if path.suffix not in SUFFIXES[library]:
        raise InputError(
            f"{path} is no name for an {library} model: end it in {' or '.join(SUFFIXES[library])}"
        )


def save(model: Any, path: Path) -> None:
    """Write a model in its library's own format, whole or not at all."""
    check_destination(path, library_of(model))
    with replacing(path) as draft:
        if booster_of(model) is None:
            import skops.io

            skops.io.dump(model, draft)
        else:
            try:
                model.save_model(draft)
            except ValueError as error:
                # XGBoost does not say why a write fell short. One more of our own does.
                with draft.open("ab") as file:
                    file.write(bytes(1 << 16))
                raise OSError(f"{path} could not be written: {first_line(error)}") from error
