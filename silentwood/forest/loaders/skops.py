"""skops files. Only the types that scikit-learn's forests are made of are ever constructed."""

import io
import warnings
import zipfile
from typing import Any

from silentwood.errors import ModelError

# skops distrusts the trees because scikit-learn walks them unchecked, and the two functions because a
# prediction calls them. The loader checks the trees, and never predicts.
_TRUSTED = [
    "sklearn.tree._tree.Tree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    "sklearn.utils.validation.check_array",
    "functools.partial",
]


def loads(data: bytes, limit: int) -> Any:
    """The object in an archive that unpacks to at most `limit` bytes."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "schema.json" not in archive.namelist():
            raise ModelError("it is a zip archive but not a skops file; give the model file itself")
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise ModelError(f"it unpacks to over {limit >> 20} MiB; train fewer or shallower trees")
    import skops.io

    if foreign := sorted(set(skops.io.get_untrusted_types(data=data)) - set(_TRUSTED)):
        raise ModelError(
            f"it holds a {foreign[0]!r:.80}, which is no part of a scikit-learn forest and is not loaded; "
            "save an XGBoost or LightGBM model with its own save_model"
        )
    # A warning of another scikit-learn version is about predicting with the object.
    with warnings.catch_warnings(action="ignore"):
        return skops.io.loads(data, trusted=_TRUSTED)
