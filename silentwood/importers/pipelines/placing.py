"""Steps that were fitted and saved one by one, lined up by the names of their columns.

Outside a pipeline, a step is often applied to a few columns of a frame, and its outputs are put back there
under their own names. So where a step's outputs have names that the next step knows, the names decide.
Otherwise the next step takes the outputs in order, as it would in a pipeline.
"""

from collections.abc import Sequence
from typing import Any

from silentwood.forest.schema import Schema
from silentwood.importers.pipelines import selectors, transformers
from silentwood.importers.pipelines.kinds import Placed, flattened, is_sampler
from silentwood.importers.pipelines.step_copies import blaming, kind_of, step_copy
from silentwood.importers.stand_ins import StandIn, plain_name


def lined_up(steps: Sequence[StandIn], model: Schema) -> list[StandIn]:
    """The steps that come before a model, flattened. Each is `Placed` if the names call for it."""
    wanted = [feature.name for feature in model.features] if model.named else None
    lined: list[StandIn] = []
    for step in reversed(steps):
        parts = [part for part in flattened(step) if not is_sampler(part)]
        if not parts:
            continue
        inputs = _inputs(parts[0])
        outputs = inputs and wanted and _outputs(parts, inputs)
        if inputs and wanted and outputs and (placed := _placed(step, inputs, outputs, wanted)):
            parts, inputs = [placed], placed.feature_names_in_
        lined[:0], wanted = parts, inputs
    return lined


def _inputs(step: Any) -> list[str] | None:
    names = step.state.get("feature_names_in_") if isinstance(step, StandIn) else None
    return None if names is None else list(map(str, names))


def _outputs(parts: Sequence[StandIn], names: list[str]) -> list[str] | None:
    for step in parts:
        kind = kind_of(step)
        if kind == "FunctionTransformer":
            continue
        if kind not in (*selectors.KINDS, *transformers.CLASSES):
            return None
        with blaming(step):
            if kind in selectors.KINDS:
                names = [name for name, kept in zip(names, selectors.support(step), strict=True) if kept]
            else:
                names = list(map(str, step_copy(step, transformers.CLASSES).get_feature_names_out(names)))
    return names


def _placed(step: StandIn, inputs: list[str], outputs: list[str], wanted: list[str]) -> Placed | None:
    made = {plain_name(name): index for index, name in enumerate(outputs)}
    keys = list(map(plain_name, wanted))
    if keys == list(made) or made.keys().isdisjoint(keys):
        return None
    own = {plain_name(name): name for name in inputs}
    # The frame has the next step's columns, in their order, with the step's inputs where its outputs go.
    names: dict[str, None] = {}
    for key, name in zip(keys, wanted, strict=True):
        names |= dict.fromkeys([own.get(key, name)] if key in own or key not in made else inputs)
    places = {name: index for index, name in enumerate(names | dict.fromkeys(inputs))}
    given = {
        name: len(places) + made[key] if key in made else places[own.get(key, name)]
        for key, name in zip(keys, wanted, strict=True)
    }
    return Placed(step, list(places), [places[name] for name in inputs], given)
