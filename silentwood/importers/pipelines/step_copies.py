"""A step's stand-in as a private copy of the installed scikit-learn's class.

Only a class that the caller lists is built, and it is given data alone.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import sklearn

from silentwood.errors import ModelError
from silentwood.importers.pipelines.releases import INSTALLED, Release, as_saved, is_harmless, release_of
from silentwood.importers.stand_ins import Reference, StandIn, name_of

_NAMES = "bool int float int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64"
_TYPES = {name: np.dtype(name).type for name in _NAMES.split()} | {"bool_": np.bool_}
# With these gone, a step takes and gives bare arrays.
FOR_FRAMES = ("feature_names_in_", "_sklearn_output_config")


def kind_of(step: Any) -> str | None:
    """The name of a step's class if that is scikit-learn's own. A subclass may do anything, and has none."""
    own = isinstance(step, StandIn) and (step.package == "sklearn" or step.module == "imblearn.pipeline")
    return step.name if own else None


def is_pandas_na(value: Any) -> bool:
    return name_of(value) == "NAType"


def failure(step: StandIn, cause: str) -> ModelError:
    saved = step.state.get("_sklearn_version", sklearn.__version__)
    cause = ascii(cause)[1:-1][:120]
    if saved == sklearn.__version__:
        return ModelError(f"the pipeline's {step.name} does not run ({cause}); fit and save it again")
    return ModelError(
        f"the pipeline's {step.name} was saved by scikit-learn {saved!s:.20}, and the installed "
        f"{sklearn.__version__} cannot rebuild it ({cause}); install that version, or fit it again"
    )


@contextmanager
def blaming(step: StandIn) -> Iterator[None]:
    """State that another version wrote, or that is damaged, can break any assumption about a step."""
    try:
        yield
    except (ModelError, MemoryError):
        raise
    except KeyError as error:
        raise failure(step, f"it lacks {error.args[0]}") from error
    except Exception as error:
        raise failure(step, str(error) or type(error).__name__) from error


def step_copy(step: StandIn, classes: Mapping[str, Any]) -> Any:
    """A copy that can be altered. The steps inside it are copies too, if they are of those `classes`."""
    kind = classes[step.name]
    if kind is None:
        raise failure(step, "it has no such class")
    parameters = inspect.signature(kind).parameters
    state = {name: value for name, value in step.state.items() if name not in FOR_FRAMES}
    if saving_release(step) > INSTALLED:
        for name in state:
            if name.strip("_") == name and name not in parameters and not is_harmless(name, state[name]):
                raise failure(step, f"it does not know the parameter {name}")
    copy = object.__new__(kind)
    # A parameter that is newer than the file has the default that keeps the old behaviour.
    vars(copy).update({name: parameter.default for name, parameter in parameters.items()})
    vars(copy).update({name: _plain(v, classes) for name, v in state.items() if not hasattr(kind, name)})
    as_saved(copy, saving_release(step))
    if step.name == "OneHotEncoder" and step.live is None:
        copy.transform = partial(_one_hot_within_bounds, copy)
    return copy


def _one_hot_within_bounds(encoder: Any, rows: Any) -> Any:
    """SciPy writes wherever a sparse matrix's indices point, and a file's encoder could make any."""
    transform, twin = type(encoder).transform, object.__new__(type(encoder))
    vars(twin).update(vars(encoder), sparse_output=True, _sklearn_output_config={"transform": "default"})
    transform(twin, rows).check_format(full_check=True)
    return transform(encoder, rows)


def saving_release(step: StandIn) -> Release:
    return release_of(step.state.get("_sklearn_version", sklearn.__version__))


def _plain(value: Any, classes: Mapping[str, Any]) -> Any:
    if kind_of(value) in classes:
        return step_copy(value, classes)
    if isinstance(value, StandIn | Reference) and value.live is not None:
        return value.live
    if isinstance(value, Reference) and value.module in ("numpy", "builtins"):
        return _TYPES.get(value.name, value)
    if isinstance(value, StandIn) and is_pandas_na(value):
        import pandas

        return pandas.NA
    return value
