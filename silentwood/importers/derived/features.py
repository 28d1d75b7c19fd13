"""A forest with the owner's formulas in place of some features, so that clients give raw columns.

A formula finds its feature by name, unless it stands in for a step of a pipeline. That step has then made a
feature for it, which `OwnCode` lists.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from silentwood.errors import InputError
from silentwood.forest.formulas.expressions import Expression, applied, formula_of
from silentwood.forest.model import Forest
from silentwood.forest.schema import MAX_COLUMNS, Feature, Label, Schema
from silentwood.importers.assembly import with_names
from silentwood.importers.derived.compiling import Compiler
from silentwood.importers.derived.parsing import AFRESH, Assignment, filling
from silentwood.importers.options import NO_COLUMN, Fill, OwnCode
from silentwood.importers.stand_ins import StandIn, plain_name
from silentwood.importers.wrappers.blend import Blend
from silentwood.importers.wrappers.columns import is_single, restated
from silentwood.importers.wrappers.members import Member
from silentwood.text import counted, listed, quoted

PREDICTION = "prediction"


def with_formulas(forest: Forest, formulas: Sequence[Assignment], own: OwnCode, single: bool) -> Forest:
    """With `single`, the formulas take each column as float32."""
    if forest.schema.inputs:
        raise InputError("the model has its formulas already; load the original again, with all of them")
    forest = with_names(forest, _implied_names(forest.schema, own))
    lines, targets = _targets(forest.schema, formulas, own)
    used: set[Assignment] = set()
    if (last := _latest(formulas, PREDICTION)) >= 0 and formulas[last] not in map(
        lines.__getitem__, targets.values()
    ):
        forest, used = _with_prediction(forest, formulas, last)
    names = {feature.column: feature.name for feature in forest.schema.features if _is_column(feature)}
    if len(own.columns) == forest.schema.columns and names.items() <= {*enumerate(own.columns)}:
        names = dict(enumerate(own.columns))
    plain = {f.name: f.categories for at, f in enumerate(forest.schema.features) if at not in targets}
    compiler = Compiler(lines, plain, single)
    renamed = _renamed(compiler, targets, {plain_name(name) for name in plain})
    computed = {at: index for at, index in targets.items() if at not in renamed}
    categories = {at: _texts(forest.schema.features[at], compiler, index) for at, index in computed.items()}
    for _ in range(2):
        compiler.restart()
        made = {at: compiler.value(index, categories[at]).expression for at, index in computed.items()}
    _refuse_unused(formulas, used | compiler.used, forest.schema)
    schema = _schema(forest.schema, names, renamed, made, categories, compiler)
    if made:
        given, derived = counted(len(schema.given.features), "raw column"), counted(len(made), "feature")
        forest = replace(forest, notes=(*forest.notes, f"clients give {given}, and derive {derived}"))
    return _restated(forest, schema)


def _implied_names(schema: Schema, own: OwnCode) -> list[str] | None:
    """A model that was trained on an array may have had the proof's columns, and then the derived ones."""
    new = [name for name in dict.fromkeys(own.formulas) if name not in (*own.header, PREDICTION)]
    numbered = {feature.name for feature in schema.features}.intersection(new)
    if numbered or not own.header or {*own.formulas} <= {PREDICTION}:
        return None
    return [*own.header, *(name for name in new if not name.startswith("_"))]


def _is_column(feature: Feature) -> bool:
    return feature.column < MAX_COLUMNS


def _latest(formulas: Sequence[Assignment], name: str) -> int:
    """The index of the last formula of this name, or -1."""
    return max((index for index, formula in enumerate(formulas) if formula.name == name), default=-1)


def _targets(
    schema: Schema, formulas: Sequence[Assignment], own: OwnCode
) -> tuple[list[Assignment], dict[int, int]]:
    """The formulas, and then a copy of them behind each set of fills. Also the one for each feature."""
    lines = list(formulas)
    starts: dict[tuple[Fill, ...], int] = {(): 0}
    for fills in dict.fromkeys(fills for _, fills in own.derived if fills):
        lines += [AFRESH, *(filling(*fill) for fill in fills)]
        starts[fills] = len(lines)
        lines += formulas
    places = [starts[fills] + index for index, fills in own.derived]
    targets = {
        at: places[f.column - MAX_COLUMNS] for at, f in enumerate(schema.features) if not _is_column(f)
    }
    in_steps = {lines[index].name for index in targets.values()}
    free = {formula.name: index for index, formula in enumerate(formulas) if formula.name not in in_steps}
    exact = {feature.name for feature in schema.features}
    free |= {plain_name(name): index for name, index in free.items() if name not in exact}
    return lines, {at: free[f.name] for at, f in enumerate(schema.features) if f.name in free} | targets


def _with_prediction(
    forest: Forest, formulas: Sequence[Assignment], index: int
) -> tuple[Forest, set[Assignment]]:
    """A regressor whose predictions go through a formula. Also the formulas that this one uses."""
    if forest.schema.classes is not None:
        raise formulas[index].fault(
            "only a regressor's prediction can be derived; give a classifier its threshold with "
            "scikit-learn's FixedThresholdClassifier, or with --bands"
        )
    compiler, blend = Compiler(formulas, {}, single=False), Blend()
    formula = formula_of([compiler.value(index).expression])
    if compiler.inputs != [(PREDICTION, False)]:
        raise formulas[index].fault(
            "the prediction is made from the model's own, and from no column, as in "
            '"prediction = expm1(prediction)"'
        )
    own = Member(blend, StandIn("", "model"), forest).predictions()
    return blend.computed([applied(formula, [blend.shown(each)])[0] for each in own]), compiler.used


def _renamed(compiler: Compiler, targets: dict[int, int], taken: set[str]) -> dict[int, str]:
    """The features that are simply columns under another name, and so need no formula."""
    renamed = {}
    for at, index in targets.items():
        if (column := compiler.bare_column(index)) is not None and plain_name(column) not in taken:
            renamed[at] = column
            taken.add(plain_name(column))
    return renamed


def _texts(feature: Feature, compiler: Compiler, index: int) -> tuple[Label, ...] | None:
    """The categories that a derived feature keeps. One whose categories are numbers becomes a number."""
    if feature.categories is None:
        return None
    worded = any(isinstance(label, str) for label in feature.categories) or compiler.gives_text(index)
    return feature.categories if worded else None


def _refuse_unused(formulas: Sequence[Assignment], used: set[Assignment], schema: Schema) -> None:
    for index in reversed(range(len(formulas))):
        if formulas[index] in used:
            continue
        if _latest(formulas, formulas[index].name) != index:
            raise formulas[index].fault("a later formula of that name takes its place; leave one out")
        names = listed([feature.name for feature in schema.features])
        raise formulas[index].fault(
            f"the model has no feature {quoted(formulas[index].name)}, and no other formula uses it; "
            + (
                f"its features are {names}, and `silentwood inspect` lists them all"
                if schema.named
                else f"it was trained without names, so its features are called {names}"
            )
        )


def _schema(
    schema: Schema,
    names: dict[int, str],
    renamed: dict[int, str],
    made: dict[int, Expression],
    categories: dict[int, tuple[Label, ...] | None],
    compiler: Compiler,
) -> Schema:
    """A row has the model's columns, less those that are now derived, and then those that formulas add."""
    own = {plain_name(name): column for column, name in names.items()} | {n: c for c, n in names.items()}

    def key(name: str) -> int | str:
        return own.get(name, own.get(plain_name(name), name))

    read = list(dict.fromkeys(map(key, [*renamed.values(), *(name for name, _ in compiler.inputs)])))
    gone = {schema.features[at].column for at in (*renamed, *made)} - {*read}
    kept = [at for at in range(schema.columns) if at not in gone and names.get(at) != NO_COLUMN]
    added = [name for name in read if isinstance(name, str)]
    named = schema.named or not kept
    if not named:
        if odd := [name for name in added if not re.fullmatch(r"f\d{1,7}", name)]:
            raise InputError(
                f"--derive reads {listed(odd)}, but the model was trained without names; call its columns "
                'f0, f1 and so on, or name every feature, as in --derive "f0 = age"'
            )
        added.sort(key=lambda name: int(name[1:]))
    places = {each: place for place, each in enumerate([*kept, *added])}

    def column(name: str, labels: tuple[Label, ...] | None) -> Feature:
        found = key(name)
        return Feature(names[found] if isinstance(found, int) else name, places[found], labels)

    features = []
    for at, feature in enumerate(schema.features):
        if at in made:
            features.append(
                Feature(feature.name, len(places) + at, categories[at], formula=formula_of([made[at]]))
            )
        elif at in renamed:
            features.append(column(renamed[at], feature.categories))
        else:
            features.append(replace(feature, column=places[feature.column]))
    inputs = tuple(
        column(name, tuple(compiler.texts[name]) if text else None) for name, text in compiler.inputs
    )
    return replace(schema, features=tuple(features), columns=len(places), named=named, inputs=inputs)


def _restated(forest: Forest, schema: Schema) -> Forest:
    """Under the new schema, in which a feature whose categories were numbers may have become a number."""
    indices = range(len(schema.features))

    def at_width(source: Forest, bits: int) -> Forest:
        trees = restated(source, schema.features, indices, bits)
        # Rows that went through the owner's code were no longer an array of integers.
        rounds = source.schema.rounds_integers and not schema.inputs
        own = replace(schema, bits=bits, rounds_integers=rounds)
        return replace(source, schema=own, trees=trees, wide=None)

    pairs = zip(forest.schema.features, schema.features, strict=True)
    exposed = [label for old, new in pairs if new.categories is None for label in old.categories or ()]
    needs_wide = forest.wide or not all(map(is_single, exposed))
    return replace(at_width(forest, 32), wide=at_width(forest.wide or forest, 64) if needs_wide else None)
