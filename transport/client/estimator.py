"""What scikit-learn looks for in a fitted estimator. It is imported only when it asks for its own tags."""

from abc import ABC, abstractmethod
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from silentwood.errors import InputError
from silentwood.forest.links import label_array
from silentwood.forest.schema import Schema


class FittedEstimator(ABC):
    """A model that is fitted already, and cannot be fitted again."""

    @property
    @abstractmethod
    def schema(self) -> Schema: ...

    @abstractmethod
    def predict(self, X: Any) -> NDArray[Any]: ...

    @property
    def classes_(self) -> NDArray[Any]:
        """The labels, in the order of `predict_proba`'s columns."""
        classes = self.schema.classes
        if classes is None:
            raise AttributeError("the model is not a classifier, so it has no classes_")
        return label_array(classes)

    @property
    def n_features_in_(self) -> int:
        return self.schema.columns

    @property
    def feature_names_in_(self) -> NDArray[Any]:
        """The published names, in the order of training."""
        if not self.schema.named:
            raise AttributeError("the model was trained without names, so it has no feature_names_in_")
        features = sorted(self.schema.given.features, key=lambda feature: feature.column)
        return np.array([feature.name for feature in features], dtype=object)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """A classifier's accuracy, or a regressor's R² as a mean over its targets."""
        predicted = self.predict(X)
        count = len(predicted)
        truth = np.asarray(y)
        weights = np.ones(count) if sample_weight is None else np.asarray(sample_weight, np.float64)
        if (
            not count
            or truth.shape[:1] != (count,)
            or truth.size != predicted.size
            or weights.shape != (count,)
        ):
            raise InputError(
                f"y and any weights must have an entry for each of the {count} rows, and for one at least"
            )
        predicted, truth = predicted.reshape(count, -1), truth.reshape(count, -1)
        classes = self.schema.classes
        if classes is not None:
            texts = {isinstance(label, str) for label in classes}
            if self.schema.link != "multilabel" and isinstance(truth[0, 0], str) not in texts:
                raise InputError("y and the model's classes_ must both be text, or both be numbers")
            return float(np.average((predicted == truth).all(axis=1), weights=weights))
        truth = truth.astype(np.float64)
        unexplained = weights @ (truth - predicted) ** 2
        spread = weights @ (truth - np.average(truth, axis=0, weights=weights)) ** 2
        # A constant target scores 1 if it is met exactly, and else 0.
        shares = np.divide(unexplained, spread, out=(unexplained != 0).astype(np.float64), where=spread != 0)
        return float(np.mean(1 - shares)) if count > 1 else float("nan")

    def fit(self, X: Any = None, y: Any = None, **_: Any) -> NoReturn:
        raise InputError(
            "a remote model cannot be fitted; for a tool that calls fit, wrap it in "
            "sklearn.frozen.FrozenEstimator"
        )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {}

    @property
    def _estimator_type(self) -> str:
        return "regressor" if self.schema.classes is None else "classifier"

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_clone__(self) -> Self:
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, RegressorTags, Tags, TargetTags

        regresses, multilabel = self.schema.classes is None, self.schema.link == "multilabel"
        targets = len(self.schema.formula.results) if self.schema.formula else self.schema.outputs
        return Tags(
            estimator_type=self._estimator_type,
            target_tags=TargetTags(required=True, multi_output=multilabel or (regresses and targets > 1)),
            classifier_tags=None if regresses else ClassifierTags(multi_label=multilabel),
            regressor_tags=RegressorTags() if regresses else None,
            input_tags=InputTags(sparse=True, categorical=True, string=True, allow_nan=True),
        )
