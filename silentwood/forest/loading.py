"""Any supported model, as a file or a fitted object, to a Forest."""

import json
import os
from pathlib import Path
from typing import Any

from silentwood.errors import ModelError
from silentwood.forest.loaders import ubjson, xgboost
from silentwood.forest.model import Forest


def load(model: Any, *, all_trees: bool = False, missing: float | None = None) -> Forest:
    if isinstance(model, Forest):
        return model
    if isinstance(model, str | os.PathLike):
        data = Path(model).read_bytes()
        document = ubjson.loads(data) if data.startswith(b"{L") else json.loads(data)
        return xgboost.from_document(document, all_trees, missing)
    if hasattr(model, "get_booster") or hasattr(model, "save_raw"):
        return xgboost.from_object(model, all_trees, missing)
    raise ModelError(f"a {type(model).__name__} is not a supported model")
