"""The owner's formulas in place of a pipeline's steps that cannot be read, wherever those stand.

Such a step is taken to make some of its outputs by the formulas, and to pass the others through. Formulas
read raw columns, with the fills of any imputer before the step. So a derived output is a new raw column to
the steps that follow, and those stay secret.

Which outputs are which follows from what the next step was fitted on. If that had names, they decide. If it
was a bare array, a formula that is named after one of the step's inputs takes its place, and the others
follow the inputs in order, or are the only outputs if there is no room for more. None of this is trusted: the
model must then give the original's answers.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from silentwood.errors import ModelError
from silentwood.forest.schema import MAX_COLUMNS, Schema
from silentwood.importers.assembly import labels_of
from silentwood.importers.options import NO_COLUMN, Fill, OwnCode
from silentwood.importers.pipelines.kinds import Replaced, flattened, is_known, refusal
from silentwood.importers.pipelines.lineage import Column
from silentwood.importers.pipelines.step_copies import blaming, is_pandas_na, kind_of
from silentwood.importers.pipelines.tracing import first_fitted, mismatch
from silentwood.importers.stand_ins import StandIn, name_of, plain_name
from silentwood.text import counted, listed, quoted

_RAW = "formulas read the raw columns, and not what the steps before have made of them"
_RECORDS = ("n_features_in_", "feature_names_in_")


class _Wanted(NamedTuple):
    """The columns that follow a step, as far as they are known."""

    width: int | None = None
    names: Sequence[str] | None = None


def with_own_code_replaced(steps: Sequence[StandIn], model: Schema, own: OwnCode) -> list[StandIn]:
    """`steps` are those before a model with this schema."""
    if any(feature.column >= MAX_COLUMNS for feature in model.features):
        raise ModelError(
            "a step of your own code is inside the pipeline's last step, behind other steps, where no "
            "formula can reach it; move it into the outer pipeline, and fit again"
        )
    names = [feature.name for feature in model.features] if model.named else None
    replacing = _Replacing(own)
    steps = replacing.chain(steps, _Wanted(model.columns, names), at_root=True)
    first = first_fitted(steps)
    if isinstance(first, Replaced) and "n_features_in_" not in first.state:
        first = StandIn("sklearn", "FunctionTransformer", {"func": None, "validate": False} | replacing.raw())
        steps = [first, *steps]
    # The outermost pipeline comes here last.
    own.columns[:] = map(str, first.state.get("feature_names_in_", ()) if first else ())
    return steps


class _Replacing:
    def __init__(self, own: OwnCode) -> None:
        self._own = own
        self._latest = {plain_name(name): index for index, name in enumerate(own.formulas)}
        # Formulas that no step has taken yet. One whose name begins with _ is only a part of others.
        self._free = [name for name in self._latest if not name.startswith("_") and name != "prediction"]
        self._at_root: list[_Wanted] = []

    def chain(self, steps: Sequence[Any], wanted: _Wanted, at_root: bool) -> list[StandIn]:
        """The steps in a row, with each run of unknown ones as one `Replaced`."""
        runs = [(known, list(run)) for known, run in groupby(steps, is_known)]
        chain: list[StandIn] = []
        for index, (known, run) in reversed(list(enumerate(runs))):
            first = at_root and not index
            if known:
                chain[:0] = [self._within(step, first and step is run[0]) for step in run]
                continue
            if following := first_fitted(chain):
                names = following.state.get("feature_names_in_")
                wanted = _Wanted(
                    following.state.get("n_features_in_"), None if names is None else [*map(str, names)]
                )
            self._at_root += [wanted] * first
            chain.insert(0, self._replaced(run, wanted))
        return chain

    def raw(self) -> dict[str, Any]:
        """What a first step would have recorded of the raw columns, for one that has not."""
        if all(wanted.names is not None for wanted in self._at_root):
            given = (name for wanted in self._at_root for name in wanted.names or [])
            names = [name for name in dict.fromkeys(given) if plain_name(name) not in self._latest] or [
                NO_COLUMN
            ]
        elif not (names := self._own.header):
            new = [name for name in self._free if not (name[:1] == "f" and name[1:].isdecimal())]
            return {"n_features_in_": max(1, (self._at_root[0].width or 0) - len(new))}
        return {"n_features_in_": len(names), "feature_names_in_": names}

    def _within(self, step: StandIn, at_root: bool) -> StandIn:
        """A join as it is, or a copy of it if a branch has a step to replace."""
        attribute = {"ColumnTransformer": "transformers_", "FeatureUnion": "transformer_list"}.get(
            kind_of(step) or ""
        )
        if attribute is None or not _has_unknown(step):
            return step
        with blaming(step):
            branches = []
            for name, branch, *columns in step.state[attribute]:
                if not isinstance(branch, str):
                    span = step.state.get("output_indices_", {}).get(name)
                    wanted = _Wanted(span and span.stop - span.start)
                    steps = self.chain([*flattened(branch)], wanted, at_root and not columns)
                    branch = StandIn("sklearn", "Pipeline", {"steps": [("", each) for each in steps]})
                branches.append((name, branch, *columns))
        return StandIn(step.module, step.name, step.state | {attribute: branches})

    def _replaced(self, run: list[Any], wanted: _Wanted) -> Replaced:
        for step in run:
            if not isinstance(step, StandIn):
                raise refusal(step)
        recorded = {key: value for key, value in run[0].state.items() if key in _RECORDS}
        # A pipeline is traced several times, and a formula must be taken only once.
        made: list[int | str] = []

        def outputs(columns: Sequence[Column]) -> list[tuple[int, str]]:
            if not made:
                names = recorded.get("feature_names_in_", [column.raw.name for column in columns])
                if len(names) != len(columns):
                    raise mismatch(
                        f"its {_title(run[0])} takes {len(names)} columns, and is given {len(columns)}"
                    )
                made.extend(self._outputs(run, [plain_name(str(name)) for name in names], wanted))
                if not all(column.intact for column in columns) and any(isinstance(at, str) for at in made):
                    self._own.replaced.append(_RAW)
            return [(at, "") if isinstance(at, int) else self._derived(at, columns) for at in made]

        return Replaced(recorded, outputs)

    def _outputs(self, run: list[StandIn], given: list[str], wanted: _Wanted) -> list[int | str]:
        """For each, the position of an input or the name of a formula."""
        title = " and ".join(map(_title, run))
        if wanted.names is None:
            made = self._by_order(given, wanted.width)
        else:
            made = self._by_name(given, wanted.names, title)
        derived = [each for each in made if isinstance(each, str)]
        self._free = [name for name in self._free if name not in derived]
        # scikit-learn's own steps are known to do something.
        if not derived and (known := [s for s in run if kind_of(s) not in (None, "FunctionTransformer")]):
            raise refusal(known[0])
        if wanted.width not in (None, len(made)):
            raise ModelError(
                f"the pipeline's {title} takes {counted(len(given), 'column')} and gives {wanted.width}, "
                "which have no names; give a --derive for each that it makes, in the order of its outputs"
            )
        does = f"make {listed(derived)} by --derive, and change nothing else" if derived else "change nothing"
        self._own.replaced.append(f"the pipeline's {title} is not run, and is taken to {does}")
        return made

    def _derived(self, name: str, columns: Sequence[Column]) -> tuple[int, str]:
        fills = (_fill(each) for column in columns if column.intact for each in [*column.lineage()][::-1])
        entry = self._latest[name], tuple(dict.fromkeys(filter(None, fills)))
        if entry not in self._own.derived:
            self._own.derived.append(entry)
        return MAX_COLUMNS + self._own.derived.index(entry), self._own.formulas[entry[0]]

    def _by_name(self, given: list[str], wanted: Sequence[str], title: str) -> list[int | str]:
        names = list(map(plain_name, wanted))
        derived = {
            name for name in names if name in self._latest and (name in self._free or name not in given)
        }
        places = {name: place for place, name in enumerate(given)}
        # A ColumnTransformer puts its branch's name before a column's.
        passed = {
            name: places.get(name, places.get(name.partition("__")[2]))
            for name in names
            if name not in derived
        }
        if None in passed.values() or len(places) < len(given):
            if len(passed) != len(given) or not (
                len(places) < len(given) or places.keys().isdisjoint(passed)
            ):
                lacking = [name for name, place in passed.items() if place is None] or list(passed)
                raise ModelError(
                    f"the pipeline's {title} makes {listed(lacking)}, which no formula does; say how, as in "
                    f'--derive "{lacking[0][:60]} = ..."'
                )
            # The step has only put names to a bare array.
            passed = {name: place for place, name in enumerate(passed)}
        return [name if (place := passed.get(name)) is None else place for name in names]

    def _by_order(self, given: list[str], width: int | None) -> list[int | str]:
        kept: list[int | str] = [name if name in self._free else place for place, name in enumerate(given)]
        changed = [name for name in kept if isinstance(name, str)]
        new = [name for name in self._free if name not in given and name not in self._own.columns]
        if width is None:
            return kept if changed or not new else [*new]
        if width < len(given):
            return [*(changed + new)[:width]]
        if len(new) == width or (width == len(given) and not changed and len(new) > width):
            return kept if changed and width == len(given) else [*new[:width]]
        return [*kept, *new[: width - len(given)]]


def _fill(column: Column) -> Fill | None:
    if column.filled is None or column.raw.position >= MAX_COLUMNS:
        return None
    marker, value = column.filled
    absent = marker is None or is_pandas_na(marker) or marker != marker
    return Fill(column.raw.name, None if absent else labels_of([marker])[0], labels_of([value])[0])


def _has_unknown(step: Any) -> bool:
    branches = step.state.get(
        "transformers_" if kind_of(step) == "ColumnTransformer" else "transformer_list", ()
    )
    inner = (each for _, branch, *_ in branches if not isinstance(branch, str) for each in flattened(branch))
    return any(not is_known(each) or _has_unknown(each) for each in inner)


def _title(step: StandIn) -> str:
    function = step.func if kind_of(step) == "FunctionTransformer" else None
    return f"function {quoted(getattr(function, 'name', ''))}" if function else f"{name_of(step):.60}"
