"""A model's stand-in to a Forest, by a table of the kinds of model.

Each line of `KINDS` has a test, and the reader of the models that pass it. A reader returns a Forest that it
has checked against its original, where one can be had. A model that holds others reads them with `read`.
"""

from collections.abc import Callable, Sequence

from silentwood.errors import ModelError
from silentwood.forest.model import Forest
from silentwood.importers.assembly import with_names
from silentwood.importers.checks.booster_files import lightgbm_object, xgboost_object
from silentwood.importers.checks.catboost_files import catboost_object
from silentwood.importers.checks.originals import checked_object, checked_wrapper
from silentwood.importers.libraries import catboost, sklearn
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import StandIn
from silentwood.importers.wrappers.reading import is_wrapper, read_wrapper

FORMATS = "a model saved by pickle, joblib or skops, or by the save_model of XGBoost, LightGBM or CatBoost"

Reader = Callable[[StandIn, Reading], Forest]


class BoosterFile(StandIn):
    """A file in a library's own format, which holds no objects. `reader` gives its checked Forest."""

    def __init__(self, package: str, reader: Callable[[Reading], Forest]) -> None:
        super().__init__(package, "Booster")
        self.reader = reader


def read(model: StandIn, reading: Reading) -> Forest:
    for recognises, reader in KINDS:
        if recognises(model):
            return reader(model, reading)
    if model.live is None:
        raise ModelError(
            f"it holds a {model.module + '.' + model.name!r:.80}, which is not supported and is not loaded; "
            f"give {FORMATS}"
        )
    raise ModelError(
        f"{model.name} is not supported; give a path, or a fitted XGBoost, LightGBM, CatBoost or "
        "scikit-learn model"
    )


def in_order(steps: Sequence[StandIn]) -> StandIn:
    """Several objects as the pipeline that applies each in turn. The last is the model."""
    if not steps:
        raise ModelError("the list of steps is empty; give the fitted steps in order, and the model last")
    named = [(str(index), step) for index, step in enumerate(steps)]
    return (
        steps[0]
        if len(steps) == 1
        else StandIn("sklearn.pipeline", "Pipeline", {"steps": named, "listed": True})
    )


def _of(package: str, *starts: str) -> Callable[[StandIn], bool]:
    """The test for a class of this package, or a subclass of one, whose name starts in one of these ways."""
    return lambda model: any(kind.startswith(starts) for kind in model.kinds(package))


def _trees(reader: Reader) -> Reader:
    """For a library's bare forest, with no step before it."""

    def checked(model: StandIn, reading: Reading) -> Forest:
        reading.refuse_dtype()
        return checked_object(reader(model, reading), model, reading)

    return checked


def _file(model: StandIn, reading: Reading) -> Forest:
    assert isinstance(model, BoosterFile)
    reading.refuse_dtype()
    return model.reader(reading)


def _search(model: StandIn, reading: Reading) -> Forest:
    if not hasattr(model, "best_estimator_"):
        raise ModelError(f"the {model.name!s:.80} has no best_estimator_; fit it, with refit left on")
    return _held(model, model.best_estimator_, reading)


def _frozen(model: StandIn, reading: Reading) -> Forest:
    return _held(model, model.estimator, reading)


def _held(wrapper: StandIn, inner: StandIn, reading: Reading) -> Forest:
    """For a wrapper that leaves every prediction to one model."""
    forest = with_names(read(inner, reading), getattr(wrapper, "feature_names_in_", None))
    return checked_wrapper(forest, wrapper, inner, reading)


def _pipeline(model: StandIn, reading: Reading) -> Forest:
    # Only a pipeline needs scikit-learn itself, which is slow to import.
    from silentwood.importers.pipelines.folding import fold_pipeline

    return fold_pipeline(model, reading, read)


# The first line that recognises a model reads it.
KINDS: list[tuple[Callable[[StandIn], bool], Reader]] = [
    (lambda model: isinstance(model, BoosterFile), _file),
    (_of("sklearn", "FrozenEstimator"), _frozen),
    (lambda model: hasattr(model, "best_estimator_") or model.name.endswith("SearchCV"), _search),
    (lambda model: model.name == "Pipeline" or "Pipeline" in model.kinds("sklearn"), _pipeline),
    (_of("xgboost", "Booster", "XGB"), _trees(xgboost_object)),
    (_of("lightgbm", "Booster", "LGBM"), _trees(lightgbm_object)),
    (lambda model: bool({*model.kinds("catboost")} & {*catboost.KINDS}), _trees(catboost_object)),
    (is_wrapper, lambda model, reading: read_wrapper(model, reading, read)),
    (_of("sklearn", ""), _trees(sklearn.from_object)),
]
