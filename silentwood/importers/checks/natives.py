"""How each library is asked for the predictions that a Forest read from its object must give."""

import copy
from typing import Any

import numpy as np

from silentwood.forest.schema import Schema
from silentwood.importers.checks.probes import Oracle
from silentwood.importers.libraries.catboost_categories import missing_code, text_of
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import Live


def oracle_of(model: Any, schema: Schema, reading: Reading) -> Oracle:
    """`model` is live."""
    if Live(model).kinds("xgboost"):
        return lambda rows: _xgboost(model, schema, reading, rows)
    if Live(model).kinds("catboost"):
        return lambda rows: answers(model, schema, catboost_rows(schema, rows))
    options = {"num_iteration": -1} if reading.all_trees and Live(model).kinds("lightgbm") else {}
    return lambda rows: answers(model, schema, rows, **options)


def answers(model: Any, schema: Schema, rows: Any, **options: Any) -> tuple[Any, Any]:
    """What `predict` and `predict_proba` give, with None for one that the model lacks."""
    predicted = model.predict(rows, **options)
    if schema.classes is None:
        return predicted, None
    if hasattr(model, "predict_proba"):
        return predicted, model.predict_proba(rows, **options)
    if schema.formula:
        return predicted, None
    # A Booster gives probabilities, of a binary classifier's second class alone, or multi:softmax's labels.
    if np.ndim(predicted) == 2:
        return None, predicted
    return (None, np.c_[1 - predicted, predicted]) if schema.outputs == 1 else (predicted, None)


def catboost_rows(schema: Schema, rows: Any) -> Any:
    """CatBoost takes a category only as text or an integer, and never as a missing value."""
    coded = [feature for feature in schema.features if feature.categories is not None]
    if not coded:
        return rows
    import pandas as pd

    frame = pd.DataFrame(rows).astype(object)
    for feature in coded:
        known = [*(feature.categories or ()), "\1unseen"]
        cells = frame.iloc[:, feature.column]
        cells = cells.where(cells.notna(), known[missing_code(known[:-1])])
        frame.iloc[:, feature.column] = [text_of(cell) for cell in cells]
    return frame


def _xgboost(model: Any, schema: Schema, reading: Reading, rows: Any) -> tuple[Any, Any]:
    import xgboost

    if hasattr(rows, "columns"):
        # XGBoost takes integer categories only in the width that it was trained on, but codes in any.
        codes = [
            column.cat.codes.replace(-1, np.nan) if hasattr(column, "cat") else column
            for _, column in rows.items()
        ]
        rows = np.column_stack(codes)
    margin = np.zeros((rows.shape[0], schema.outputs)) if reading.base_margin else None
    if not hasattr(model, "get_booster"):
        matrix = xgboost.DMatrix(rows, missing=reading.missing, base_margin=margin)
        return answers(model, schema, matrix, validate_features=False)
    if reading.missing is not None:
        model = copy.copy(model)
        model.missing = reading.missing
    options: dict[str, Any] = {"validate_features": False} if schema.named else {}
    if reading.base_margin:
        options["base_margin"] = margin
    if reading.all_trees:
        options["iteration_range"] = (0, model.get_booster().num_boosted_rounds())
    return answers(model, schema, rows, **options)
