"""An MLflow model's MLmodel file: which file is the model, and how `mlflow.pyfunc` would ask it.

pyfunc does three things beyond loading a file. It puts a row's columns in the order and the types of the
*signature*. It makes the class that the *flavour* names, which for XGBoost decides whether early stopping
counts. And for a custom model it runs the owner's code, which is never done here.
"""

import json
import posixpath
from dataclasses import dataclass
from typing import Any

from silentwood.errors import ModelError
from silentwood.importers.formats.archives import Members, models_among
from silentwood.text import listed, one_line, quoted

# For each flavour that is read, its field with the model's path.
_PATHS = {"xgboost": "data", "lightgbm": "data", "catboost": "data", "sklearn": "pickled_model"}
_CATBOOST_KINDS = ("CatBoost", "CatBoostClassifier", "CatBoostRegressor", "CatBoostRanker")
# The defaults of a signature's parameters reach XGBoost's `predict`, and these change its answer.
_XGBOOST_PARAMETERS = {
    *("output_margin", "iteration_range", "ntree_limit", "base_margin", "training"),
    *("pred_leaf", "pred_contribs", "pred_interactions"),
}
_FLOATS = {"float": "float32", "double": "float64", "float32": "float32", "float64": "float64"}
_MOST_BYTES = 1 << 20


@dataclass(frozen=True)
class Signature:
    """The columns that pyfunc hands to a model, in order, and the float that it hands them in.

    `gives_probabilities` says that pyfunc answers with those, where the model is a classifier.
    """

    names: tuple[str, ...] | None = None
    dtype: str | None = None
    gives_probabilities: bool = False


@dataclass(frozen=True)
class Logged:
    """`kind` is the name of the class that pyfunc makes of the file `member`, where the file does not say."""

    member: str
    flavour: str
    kind: str
    signature: Signature


def logged_in(members: Members, place: str) -> Logged | None:
    """None unless they are an MLflow model's that names a flavour. `place` is for errors."""
    found = sorted((name for name in members if posixpath.basename(name) == "MLmodel"), key=len)
    # A model may hold others among its artifacts, and a copy of its own MLmodel.
    if not found or not all(name.startswith(found[0].removesuffix("MLmodel")) for name in found[1:]):
        if found:
            raise ModelError(f"it holds several MLflow models, {listed(found)}; unpack it, and give one")
        return None
    document = _parsed(members[found[0]])
    if not (flavours := document.get("flavors")):
        return None
    pyfunc = flavours.get("python_function", {})
    loader = pyfunc.get("loader_module") or f"mlflow.{next(iter(flavours))}"
    if (flavour := loader.removeprefix("mlflow.")) not in _PATHS or flavour == loader:
        raise _unsupported(loader, members, place)
    settings = flavours[flavour]
    path = pyfunc.get("model_path") or settings[_PATHS[flavour]]
    if (member := posixpath.normpath(posixpath.join(posixpath.dirname(found[0]), path))) not in members:
        raise ModelError(f"its MLmodel names the file {quoted(path)}, which is not there; copy it again")
    signature = document.get("signature")
    signature = signature if isinstance(signature, dict) else {}
    if flavour == "xgboost":
        _check_parameters(_listed_in(signature, "params"))
    if (method := pyfunc.get("predict_fn", "predict")) not in ("predict", "predict_proba"):
        raise ModelError(
            f"MLflow answers with its {quoted(method)}, which is not served; for predict and predict_proba, "
            f"name the model after a colon, as in {place}:{member:.80}"
        )
    kind, (names, dtype) = _kind(flavour, settings), _inputs(_listed_in(signature, "inputs"))
    return Logged(member, flavour, kind, Signature(names, dtype, method != "predict" or kind == "Booster"))


def _parsed(data: bytes) -> Any:
    import yaml

    if len(data) > _MOST_BYTES:
        raise ModelError(f"its MLmodel is over {_MOST_BYTES >> 20} MiB; give the model file itself")
    try:
        # This loader makes only text, lists and dicts. It follows no tag and merges nothing.
        return yaml.load(data, yaml.BaseLoader) or {}
    except yaml.YAMLError as error:
        raise ModelError(f"its MLmodel is damaged ({one_line(error, 100)}); copy it again") from None


def _listed_in(signature: dict[str, Any], part: str) -> Any:
    """A part of a signature is JSON inside a text."""
    return json.loads(signature.get(part) or "null") or []


def _unsupported(loader: str, members: Members, place: str) -> ModelError:
    if loader.startswith("mlflow.") and not loader.startswith("mlflow.pyfunc"):
        return ModelError(
            f"MLflow's flavour {quoted(loader)} is not supported; log the model with mlflow.sklearn, "
            "mlflow.xgboost, mlflow.lightgbm or mlflow.catboost"
        )
    models, pickles = models_among(members)
    inside = models + sorted(pickles, key=lambda name: name.endswith("python_model.pkl"))
    advice = "log the model itself"
    if inside:
        advice = (
            f"name the model in it after a colon, as in {place}:{inside[0]:.80}, and give --check with the "
            "pyfunc's own answers"
        )
    return ModelError(f"it is a custom pyfunc, whose own code makes its answers and is not run; {advice}")


def _check_parameters(parameters: Any) -> None:
    for parameter in parameters:
        default = parameter.get("default")
        if parameter["name"] in _XGBOOST_PARAMETERS and default and default != [0, 0]:
            raise ModelError(
                f"its signature sets XGBoost's {parameter['name']}, which changes its answers and is not "
                "supported; log it without that parameter"
            )


def _kind(flavour: str, settings: Any) -> str:
    if flavour == "sklearn":
        return ""
    if flavour == "catboost" and settings["model_type"] in _CATBOOST_KINDS:
        return str(settings["model_type"])
    path = settings.get("model_type") or settings.get("model_class") or f"{flavour}.Booster"
    # LightGBM's wrappers are pickled, and so name their own class.
    if flavour != "lightgbm" and not path.startswith("xgboost."):
        raise ModelError(
            f"MLflow makes a {quoted(path)} of it, whose own code is not run; give the model file in the "
            "folder, and --check with that class's own answers"
        )
    return str(path.rpartition(".")[2])


def _inputs(inputs: Any) -> tuple[tuple[str, ...] | None, str | None]:
    """Columns may have names. A tensor has one type, and its columns have none."""
    tensors = [each["tensor-spec"]["dtype"] for each in inputs if each["type"] == "tensor"]
    floats = {_FLOATS.get(str(kind)) for kind in tensors or (each["type"] for each in inputs)} - {None}
    # Beside integers, a frame of float32 becomes an array of float64, or not, step by step.
    wide = any(each["type"] in ("integer", "long") for each in inputs) and floats == {"float32"}
    named = inputs and not tensors and all(each.get("name") is not None for each in inputs)
    return (
        tuple(str(each["name"]) for each in inputs) if named else None,
        floats.pop() if len(floats) == 1 and not wide else None,
    )
