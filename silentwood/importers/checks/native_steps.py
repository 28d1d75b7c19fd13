"""A pipeline's steps as objects that transform rows: the live ones, or copies out of a file.

Only steps that tracing has accepted may come here, so only the classes that it knows are built.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectKBest
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

from silentwood.importers.pipelines import selectors, transformers
from silentwood.importers.pipelines.functions import function_of
from silentwood.importers.pipelines.kinds import Placed, flattened, is_sampler
from silentwood.importers.pipelines.releases import INSTALLED
from silentwood.importers.pipelines.step_copies import FOR_FRAMES, saving_release, step_copy
from silentwood.importers.stand_ins import StandIn

_CLASSES = transformers.CLASSES | {
    kind.__name__: kind for kind in (ColumnTransformer, FeatureUnion, FunctionTransformer)
}


class OtherReleaseError(Exception):
    """Only the release of scikit-learn that saved a step is sure to run it as it was meant."""


def native_steps(steps: Sequence[StandIn]) -> list[Any]:
    return [_native(step) for step in steps if not is_sampler(step)]


def transformed(steps: Sequence[Any], rows: Any) -> Any:
    for step in steps:
        rows = step.transform(rows)
    return rows


@dataclass(frozen=True)
class _InFrame:
    placed: Placed
    steps: Sequence[Any]

    def transform(self, rows: Any) -> Any:
        import pandas as pd

        frame = pd.DataFrame(rows).set_axis(self.placed.feature_names_in_, axis=1)
        made = transformed(self.steps, frame.iloc[:, self.placed.taken])
        both = pd.concat([frame, pd.DataFrame(made.toarray() if sparse.issparse(made) else made)], axis=1)
        return both.iloc[:, list(self.placed.given.values())].set_axis(list(self.placed.given), axis=1)


def _native(step: StandIn) -> Any:
    if isinstance(step, Placed):
        return _InFrame(step, native_steps([*flattened(step.step)]))
    if step.live is not None:
        return step.live
    if saving_release(step) != INSTALLED:
        raise OtherReleaseError
    if step.name in selectors.KINDS:
        # The model inside a selector has not been vetted, so a plainer one keeps the same columns.
        kept = selectors.support(step)
        copy = SelectKBest(k=int(kept.sum()))
        vars(copy).update(scores_=kept.astype(float), n_features_in_=len(kept))
    else:
        copy = step_copy(step, _CLASSES)
    vars(copy).update({name: step.state[name] for name in FOR_FRAMES if name in step.state})
    if step.name == "FunctionTransformer":
        function = function_of(step)
        copy.func, copy.kw_args = function and function.transform, None
        copy.feature_names_out = copy.feature_names_out and "one-to-one"
    elif step.name == "FeatureUnion":
        copy.n_jobs, copy.transformer_list = None, [(n, _branch(each)) for n, each in step.transformer_list]
    elif step.name == "ColumnTransformer":
        positions = step._transformer_to_input_indices
        copy.n_jobs = None
        copy.transformers_ = [
            (
                name,
                _branch(each),
                chosen if isinstance(chosen, list | np.ndarray | slice) else positions[name],
            )
            for name, each, chosen in step.transformers_
        ]
        copy.transformers, copy._columns = copy.transformers_, [each[2] for each in copy.transformers_]
        copy._remainder = ("remainder", "drop", [])
    return copy


def _branch(branch: Any) -> Any:
    if isinstance(branch, str) and branch == "drop":
        return branch
    steps = native_steps([*flattened(branch)]) or [FunctionTransformer()]
    return steps[0] if len(steps) == 1 else Pipeline([(str(i), step) for i, step in enumerate(steps)])
