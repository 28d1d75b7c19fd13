"""The check of a Forest against the object that it was read from: the live one, or a copy out of its file.

An object of the owner's own class may predict in any way. So it is served only if it can be asked, or if the
owner proves its answers with `--check`.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.forest.schema import Schema
from silentwood.importers.checks.natives import answers, oracle_of
from silentwood.importers.checks.probes import Oracle, checked, probe_rows, probes
from silentwood.importers.checks.sklearn_files import native_copy
from silentwood.importers.libraries.sklearn import NEWEST_VERSION, columns_with_none, version_of
from silentwood.importers.options import Reading
from silentwood.importers.routing import Reals
from silentwood.importers.stand_ins import StandIn
from silentwood.text import one_line

_METHODS = ("predict", "predict_proba")
_LIBRARIES = ("sklearn", "imblearn", "xgboost", "lightgbm", "catboost")
# Their searches hand every row to the best estimator, as scikit-learn's do.
_SEARCHERS = ("skopt", "optuna", "optuna_integration")


def has_own_code(model: StandIn) -> bool:
    return model.package not in (*_LIBRARIES, *_SEARCHERS) or not model.state.keys().isdisjoint(_METHODS)


def require_proof(model: StandIn, reading: Reading, cause: str = "a file's code is never run") -> None:
    """For a model that has not been asked for its predictions."""
    if has_own_code(model) and not reading.proven:
        raise ModelError(
            f"the {model.name:.80} may predict with code of its own, which cannot be checked ({cause}); "
            "give --check with rows and its answers for them, or serve the model that it holds"
        )


def checked_object(forest: Forest, model: StandIn, reading: Reading) -> Forest:
    """Only the version of scikit-learn that saved a model is sure to read it as it was meant."""
    if model.live is not None:
        oracle = _oracle(model, model.live, forest.schema, reading)
        return checked(forest, oracle, model.name, failed=lambda cause: require_proof(model, reading, cause))
    require_proof(model, reading)
    if not model.kinds("sklearn"):
        return forest
    saved = version_of(model)[:2]
    if find_spec("sklearn") and version("scikit-learn").split(".")[:2] == list(map(str, saved)):
        return checked(forest, _oracle(model, native_copy(model), forest.schema, reading), model.name)
    if saved <= NEWEST_VERSION:
        return forest
    note = (
        f"scikit-learn {saved[0]}.{saved[1]}, which saved the model, is newer than any that SilentWood "
        "knows; install it, and the model is checked against its own predictions"
    )
    return replace(forest, notes=(*forest.notes, note))


def checked_holder(forest: Forest, model: StandIn, reading: Reading) -> Forest:
    """For a live model that combines others. It is asked about the kind of rows that its pipelines had."""
    exact, habits = forest.wide or forest, reading.habits
    features, oracle = exact.schema.features, _oracle(model, model.live, forest.schema, reading)
    singles = [i for i, f in enumerate(features) if f.name in habits.singles and f.categories is None]
    nones = [i for i, f in enumerate(features) if f.name in habits.nones and f.categories is not None]
    groups = list(probes(exact))
    for values in groups:
        values[:, singles] = values[:, singles].astype(np.float32)

    def asked(values: Reals) -> tuple[Any, Any]:
        rows = probe_rows(exact.schema, values)
        if not hasattr(rows, "columns"):
            return oracle(rows.astype(np.float32) if singles else rows)
        return oracle(_with_none(rows.astype(dict.fromkeys(rows.columns[singles], np.float32)), nones))

    return checked(forest, asked, model.name, groups, lambda cause: require_proof(model, reading, cause))


def _with_none(rows: Any, columns: list[int]) -> Any:
    for name in rows.columns[columns] if columns else ():
        rows[name] = rows[name].astype(object).where(rows[name].notna(), None)
    return rows


def _oracle(model: StandIn, native: Any, schema: Schema, reading: Reading) -> Oracle:
    """The owner's own code may go by the names of columns, so it first gets rows as its callers give them."""
    usual, nones = oracle_of(native, schema, reading), columns_with_none(model)
    direct = has_own_code(model) and not reading.alters_answers

    def oracle(rows: Any) -> tuple[Any, Any]:
        rows = _with_none(rows, nones)
        if direct:
            with suppress(Exception):
                return answers(native, schema, rows)
        return usual(rows)

    return oracle


def checked_wrapper(forest: Forest, wrapper: StandIn, inner: StandIn, reading: Reading) -> Forest:
    """`forest` was read from `inner`, to which the wrapper must hand its rows, and nothing more."""
    if wrapper.live is None or reading.own_code.replaced:
        require_proof(wrapper, reading)
        return forest
    methods = [name for name in _METHODS if hasattr(wrapper.live, name) and hasattr(inner.live, name)]
    compared, cause = False, "it takes no probe row"
    for values in probes(forest.wide or forest):
        for rows in _spellings(forest.schema, values):
            try:
                with warnings.catch_warnings(action="ignore"):
                    pairs = [
                        [getattr(m.live, name)(rows.copy()) for m in (inner, wrapper)] for name in methods
                    ]
            # A library may refuse a missing value or an unseen category, with any kind of error.
            except Exception as error:
                cause = one_line(error)
                continue
            if not all(_same(*map(np.asarray, pair)) for pair in pairs):
                raise ModelError(
                    f"the {wrapper.name} predicts otherwise than the {inner.name} that it holds; it has an "
                    "option or code of its own that is not supported"
                )
            compared = True
            break
    if not compared:
        require_proof(wrapper, reading, cause)
    return forest


def _spellings(schema: Schema, values: Reals) -> Iterator[Any]:
    """The same rows with columns of categories, and of plain objects. A column that is not read holds 0."""
    rows, places = probe_rows(schema, values), [feature.column for feature in schema.features]
    if not hasattr(rows, "columns"):
        whole = np.zeros((len(rows), schema.columns))
        whole[:, places] = rows
        yield whole
        return
    if not schema.named:
        rows = rows.set_axis(places, axis=1).reindex(columns=range(schema.columns), fill_value=0.0)
    yield rows
    yield rows.astype(dict.fromkeys(rows.select_dtypes("category"), object))


def _same(first: Any, second: Any) -> bool:
    """Threads may add up a forest's trees in any order."""
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return bool(np.allclose(first, second, rtol=1e-6, atol=1e-9 * np.abs(first).max(), equal_nan=True))
    return bool((first == second).all())
