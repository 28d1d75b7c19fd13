"""A model read with the owner's formulas in it, and held to the owner's proof.

Some things are not in a model's file, such as the float type of its training rows. A reader guesses, and
leaves a note that names the option which would settle it. With a proof, the other values of such an option
are tried too, and the first reading that gives the original's answers is kept.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from silentwood.api.made_up_rows import answered_rows
from silentwood.api.proof import Outcome, Proof
from silentwood.errors import InputError, ModelError
from silentwood.forest.model import Forest
from silentwood.forest.schema import check_servable
from silentwood.importers.derived.features import with_formulas
from silentwood.importers.derived.parsing import Assignment
from silentwood.importers.options import OwnCode
from silentwood.text import counted

_UNPROVEN = "nothing has shown that the formulas make the features as training did; --check does"


def read_model(
    model: Any,
    read: Callable[..., Forest],
    options: dict[str, Any],
    formulas: Sequence[Assignment],
    proof: Proof | None,
) -> Forest:
    """`read` takes the `options`, which are those of `Reading`, and gives the model without its formulas."""

    def attempt(guess: dict[str, Any]) -> tuple[Forest, OwnCode]:
        own = OwnCode(tuple(formula.name for formula in formulas), proof.names if proof else [])
        return read(**options | guess, proven=proof is not None, own_code=own), own

    def derived(forest: Forest, own: OwnCode, single: bool) -> Forest:
        forest = replace(forest, notes=(*forest.notes, *dict.fromkeys(own.replaced)))
        return with_formulas(forest, formulas, own, single) if formulas or own.replaced else forest

    dtype, is_read = options.get("dtype"), isinstance(model, Forest)
    if is_read and (formulas or proof) and (model.schema.bits == 16 or model.schema.decides):
        raise InputError("--derive and --check apply to a model as it was trained; load the original again")
    first, own = attempt({"dtype": None} if is_read and formulas else {})
    if proof is None:
        forest = derived(first, own, dtype == "float32")
        if own.replaced:
            return _by_calling(forest, model, own, dtype)
        return replace(forest, notes=(*forest.notes, _UNPROVEN)) if formulas else forest

    failures = []
    for guess in [{}] if is_read else _guesses(first, options):
        try:
            forest, own = attempt(guess) if guess else (first, own)
        except ModelError:
            continue  # The model rules this guess out.
        for single in (False, True) if formulas and not dtype else (dtype == "float32",):
            candidate = derived(forest, own, single)
            check_servable(candidate.schema)
            try:
                outcome = proof.outcome(candidate.wide or candidate)
            except InputError as error:
                raise InputError("; ".join([str(error), *dict.fromkeys(own.replaced)])) from None
            if not outcome.wrong:
                note = _passed(outcome, guess, single and not dtype, "guess" in " ".join(first.notes))
                return replace(candidate, notes=(*candidate.notes, note))
            failures.append(outcome)
    raise _differs(min(failures, key=lambda outcome: outcome.wrong), own)


def _guesses(first: Forest, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Changes to the options, beginning with none."""
    notes = " ".join(first.notes)
    types = ["float64", "float32"] if "--dtype" in notes and not options.get("dtype") else []
    trees = [True] if "--all-trees" in notes and not options.get("all_trees") else []
    for all_trees, dtype in product([None, *trees], [None, *types]):
        yield {name: value for name, value in [("all_trees", all_trees), ("dtype", dtype)] if value}


def _passed(outcome: Outcome, guess: dict[str, Any], single: bool, guessed: bool) -> str:
    settled = [f"--dtype {guess['dtype']}"] if "dtype" in guess else []
    settled += ["--all-trees"] * ("all_trees" in guess) + ["its formulas in float32"] * single
    return (
        f"the model gives the original's answers on all {counted(outcome.rows, 'row')} of --check"
        + (f", but only with {' and '.join(settled)}, so it is served that way" if settled else "")
        + (", which bears out what was guessed" if guessed and not settled else "")
        + ("; they are labels alone, and probabilities would prove more" if outcome.labels_only else "")
    )


def _differs(outcome: Outcome, own: OwnCode) -> ModelError:
    advice = (
        "each --derive must do what your code does, in its order, and also for missing values and zeros"
        if own.formulas
        else "the rows must be as a client would give them, and if your code changes rows or answers outside "
        "the model, say how with --derive"
    )
    count = f"{outcome.first} (it differs on {outcome.wrong} of {counted(outcome.rows, 'row')})"
    return ModelError("; ".join([count, *dict.fromkeys(own.replaced), advice]))


def _by_calling(forest: Forest, model: Any, own: OwnCode, dtype: str | None) -> Forest:
    """For a model in which formulas stand in for the owner's code, and which came without a proof."""
    steps = list(model) if isinstance(model, list | tuple) else [model]
    needed = "give --check with raw rows and the original's answers for them"
    if any(isinstance(step, str | os.PathLike) for step in steps):
        raise ModelError(f"formulas stand in for code of your own, and a file's code is never run; {needed}")
    exact = forest.wide or forest
    try:
        rows = answered_rows(exact, steps, dtype)
    except ModelError as error:
        raise ModelError(
            f"formulas stand in for code that failed on made-up rows ({error}); {needed}"
        ) from None
    if (outcome := Proof(rows).outcome(exact)).wrong:
        raise _differs(outcome._replace(first=f"on made-up rows, {outcome.first}"), own)
    note = (
        f"the model gives the original's answers on {outcome.rows} made-up rows; --check with training rows "
        "would also show whether the formulas round as your code does"
    )
    return replace(forest, notes=(*forest.notes, note))
