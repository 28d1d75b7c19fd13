"""The table of the models that hold others, and their check against the original."""

from collections.abc import Callable

from silentwood.errors import ModelError
from silentwood.forest.formulas.language import size_fault
from silentwood.forest.model import Forest
from silentwood.importers.checks.originals import checked_holder, require_proof
from silentwood.importers.libraries.sklearn import NEWEST_VERSION, version_of
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import StandIn
from silentwood.importers.wrappers import calibration, ensembles, targets
from silentwood.importers.wrappers.members import Holder

WRAPPERS: dict[str, Callable[[Holder], Forest]] = {
    "TransformedTargetRegressor": targets.transformed_target,
    "CalibratedClassifierCV": calibration.calibrated,
    "FixedThresholdClassifier": calibration.fixed_threshold,
    "TunedThresholdClassifierCV": calibration.tuned_threshold,
    "VotingRegressor": ensembles.voting_regressor,
    "VotingClassifier": ensembles.voting_classifier,
    "BaggingRegressor": ensembles.bagging_regressor,
    "BaggingClassifier": ensembles.bagging_classifier,
    "StackingRegressor": ensembles.stacking_regressor,
    "StackingClassifier": ensembles.stacking_classifier,
    "MultiOutputRegressor": ensembles.multi_output_regressor,
}


def is_wrapper(model: StandIn) -> bool:
    return any(kind in WRAPPERS for kind in model.kinds("sklearn"))


def sole_member(model: StandIn) -> StandIn | None:
    """What a calibration, a threshold or a transformed target hands its rows to. Folds are all alike."""
    kinds = model.kinds("sklearn")
    if "CalibratedClassifierCV" in kinds:
        return calibration.member_of(model.calibrated_classifiers_[0])
    if {"FixedThresholdClassifier", "TunedThresholdClassifierCV"} & {*kinds}:
        return calibration.member_of(model)
    return model.regressor_ if "TransformedTargetRegressor" in kinds else None


def read_wrapper(model: StandIn, reading: Reading, read: Callable[[StandIn, Reading], Forest]) -> Forest:
    """`read` gives a member's checked Forest."""
    if reading.base_margin:
        raise ModelError(f"a {model.name} gives its members no base margin; leave out --base-margin")
    kind = next(kind for kind in model.kinds("sklearn") if kind in WRAPPERS)
    forest = WRAPPERS[kind](Holder(model, reading, read))
    if fault := size_fault(forest.schema.formulas):
        raise ModelError(f"the {model.name} cannot be served: it has {fault}; use fewer members or classes")
    if model.live is not None and not (reading.own_code.replaced or reading.alters_answers):
        return checked_holder(forest, model, reading)
    # Its members have had their checks. Nothing else in a file is handed to scikit-learn.
    require_proof(model, reading)
    if model.live is None and (saved := version_of(model)[:2]) > NEWEST_VERSION and not reading.proven:
        raise ModelError(
            f"scikit-learn {saved[0]}.{saved[1]}, which saved the {model.name}, is newer than any that "
            "SilentWood knows, and may join its members' answers otherwise; give --check"
        )
    return forest
