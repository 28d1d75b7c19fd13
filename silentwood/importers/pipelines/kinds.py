"""What kind of step a stand-in is, and why one that cannot be folded is refused."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from silentwood.errors import ModelError
from silentwood.importers.pipelines import selectors, transformers
from silentwood.importers.pipelines.functions import function_of
from silentwood.importers.pipelines.lineage import Column
from silentwood.importers.pipelines.step_copies import blaming, kind_of
from silentwood.importers.stand_ins import Reference, StandIn, name_of
from silentwood.text import quoted

JOINS = ("ColumnTransformer", "FeatureUnion")

_SAMPLERS = ("imblearn.over_sampling", "imblearn.under_sampling", "imblearn.combine", "imblearn.base")
_MIXING = (
    "PCA KernelPCA IncrementalPCA SparsePCA TruncatedSVD NMF FastICA FactorAnalysis Normalizer KMeans "
    "PolynomialFeatures KNNImputer IterativeImputer LinearDiscriminantAnalysis FeatureAgglomeration Nystroem "
    "RBFSampler GaussianRandomProjection SparseRandomProjection TfidfTransformer RandomTreesEmbedding"
)
_CAUSES = {
    **dict.fromkeys(_MIXING.split(), "mixes columns"),
    **dict.fromkeys(("CountVectorizer", "TfidfVectorizer", "HashingVectorizer"), "reads free text"),
    "DictVectorizer": "is not its first step",
    "FeatureHasher": "reads records that have no fixed columns",
    "LabelBinarizer": "does not say which column it codes",
}


class Placed(StandIn):
    """A step that was applied to some of a frame's columns, the `names` at the positions `taken`.

    Its outputs are put after the frame's columns, and the next step gets those at the positions `given`.
    """

    def __init__(self, step: StandIn, names: list[str], taken: list[int], given: dict[str, int]) -> None:
        super().__init__(step.module, "Placed", {"n_features_in_": len(names), "feature_names_in_": names})
        self.step, self.taken, self.given = step, taken, given


class Replaced(StandIn):
    """A step that is left to the owner's formulas. `state` has what it recorded of its columns.

    Given the step's inputs, `outputs` gives for each output the position of an input and no name,
    or else the column and the name of a derived feature.
    """

    def __init__(
        self, state: dict[str, Any], outputs: Callable[[Sequence[Column]], list[tuple[int, str]]]
    ) -> None:
        super().__init__("", "Replaced", state)
        self.outputs = outputs


def flattened(step: Any) -> Iterator[Any]:
    """The steps in a row, out of any pipelines that they are nested in."""
    if step is None or (isinstance(step, str) and step == "passthrough"):
        return
    if kind_of(step) == "Pipeline":
        with blaming(step):
            inner = [each for _, each in step.state["steps"]]
        for each in inner:
            yield from flattened(each)
    elif kind_of(step) == "FrozenEstimator":
        yield from flattened(step.state["estimator"])
    else:
        yield step


def is_sampler(step: Any) -> bool:
    """imbalanced-learn's pipeline runs a sampler only while it is fitted."""
    return isinstance(step, StandIn) and (step.module.startswith(_SAMPLERS) or hasattr(step, "fit_resample"))


def is_idle(step: Any) -> bool:
    """Whether it hands on its rows as they are."""
    identity = kind_of(step) == "FunctionTransformer" and step.func is None and not step.validate
    return identity or is_sampler(step)


def is_known(step: Any) -> bool:
    if kind_of(step) == "FunctionTransformer":
        return step.func is None or function_of(step) is not None
    known = (*JOINS, *transformers.TRACES, *selectors.KINDS)
    return isinstance(step, Placed | Replaced) or is_sampler(step) or kind_of(step) in known


def _is_model(step: StandIn) -> bool:
    return step.package in ("xgboost", "lightgbm", "catboost") or step.name.endswith(
        ("Classifier", "Regressor")
    )


def refusal(step: Any) -> ModelError:
    name, kind, advice = name_of(step), kind_of(step), "leave it out"
    if kind == "FunctionTransformer":
        function = step.func
        called = (
            f"{function.module}.{function.name}" if isinstance(function, Reference) else name_of(function)
        )
        cause = f"runs code that SilentWood does not know, {quoted(called.lstrip('.'))}"
        if step.state.get("kw_args"):
            cause += " with those kw_args"
    elif isinstance(step, StandIn) and _is_model(step):
        return ModelError(
            f"the {name:.80} is a model, and only the last step may be one; put it last, alone, and give "
            'what turns its answer back as a formula, such as --derive "prediction = prediction * 2.5 + 40"'
        )
    elif kind == "LabelEncoder":
        return ModelError(
            "a LabelEncoder does not say which column it codes; leave it out, and give the raw training rows "
            "as --categories, with --check. If it coded the target, give it after the model"
        )
    elif kind is not None:
        cause = _CAUSES.get(kind, "is not among the steps that SilentWood knows")
    elif isinstance(step, StandIn):
        origin = "your own program" if step.package == "__main__" else f"the package {quoted(step.package)}"
        cause = f"runs code from {origin}, not scikit-learn's"
        advice = f"use scikit-learn's own {name}" if name in transformers.TRACES else advice
    else:
        cause = "is not a fitted step"
    return ModelError(
        f"the pipeline's {name:.80} {cause}, so it cannot be folded into trees; {advice} and fit again, "
        "or apply it to the rows beforehand and serve the steps that follow, or give --derive and --check"
    )
