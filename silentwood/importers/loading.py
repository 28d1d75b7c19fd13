"""The door: paths and live objects to the one stand-in that `objects.py` reads into a Forest.

Nothing in a file is run, and whatever is wrong is a ModelError that names the file.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from silentwood.errors import InputError, ModelError
from silentwood.forest.model import Forest
from silentwood.importers.assembly import damaged
from silentwood.importers.label_codes import is_label_encoder, with_labels
from silentwood.importers.libraries.sklearn_before_1_2 import too_old
from silentwood.importers.objects import in_order, read
from silentwood.importers.opening import Opened, opened
from silentwood.importers.options import Reading
from silentwood.importers.signatures import read_as_signed
from silentwood.importers.stand_ins import Live, StandIn, name_of
from silentwood.text import listed, one_line, terminal_safe

MAX_FILE_BYTES = 256 << 20


def load(model: Any, **options: Any) -> Forest:
    """Read a path, a fitted object, or a list of them as steps in order. The options are those of `Reading`.

    A Forest is returned as it is.
    """
    reading = Reading(**options)
    if isinstance(model, Forest):
        if reading != Reading():
            raise InputError("the options for reading a model do not apply, as this one is already a Forest")
        return model
    sources = list(model) if isinstance(model, list | tuple) else [model]
    steps = list(map(open_original, sources))
    with _blamed(sources), _dated(steps):
        models = [step.model for step in steps]
        encoder = models.pop() if models[1:] and is_label_encoder(models[-1]) else None
        whole = in_order(models)
        signature = steps[0].signature
        forest = read_as_signed(whole, signature, reading) if signature else read(whole, reading)
        forest = with_labels(forest, encoder) if encoder else forest
    notes = [note for step in steps for note in step.notes]
    given = {os.fspath(source) for source in sources if _is_path(source)}
    if unused := dict.fromkeys(path for step in steps for path in step.beside if path not in given):
        names = listed([path.rpartition(":")[2] for path in unused])
        notes.append(f"leaving out the entries {names}: what they do to rows or answers is not done")
    return replace(forest, notes=(*notes, *forest.notes))


def open_original(source: Any) -> Opened:
    """What a path holds, or a live object, before it is read as a model."""
    if not _is_path(source):
        return Opened(Live(source))
    with _blamed([source]):
        return opened(source, MAX_FILE_BYTES)


def _is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


@contextmanager
def _blamed(sources: Sequence[Any]) -> Iterator[None]:
    """An error starts with the paths among the sources."""
    paths = [terminal_safe(os.fspath(source)) for source in sources if _is_path(source)]
    try:
        with _causes(None if paths else f"the {name_of(sources[0] if len(sources) == 1 else sources)}"):
            yield
    except ModelError as error:
        if not paths:
            raise
        raise ModelError(f"{', '.join(paths)}: {terminal_safe(str(error))}") from error.__cause__


@contextmanager
def _dated(steps: Sequence[Opened]) -> Iterator[None]:
    """A field that a very old file lacks is no damage. A refusal that names its own cause stands."""
    try:
        yield
    except (ModelError, KeyError, AttributeError) as error:
        causes = (too_old(step.model) for step in steps if step.model.live is None)
        if (not isinstance(error, ModelError) or error.__cause__) and (
            cause := next(filter(None, causes), None)
        ):
            raise cause from error
        raise


@contextmanager
def _causes(live: str | None) -> Iterator[None]:
    """Any failure as a ModelError. Only a file's own faults are called damage. `live` names an object."""
    try:
        # Overflow and NaN in a model's numbers are found by checking the results.
        with np.errstate(all="ignore"):
            yield
    except (ModelError, InputError, ModuleNotFoundError):
        raise
    except MemoryError:
        raise ModelError(
            "there is not enough memory to read the model; free some, or raise the limit"
        ) from None
    except (ImportError, OSError) as error:
        raise ModelError(
            f"a library that reads it does not load on this machine: {one_line(error)}"
        ) from error
    # A model can break any assumption of a parser, ours or a library's, with any kind of error.
    except Exception as error:
        if live:
            raise ModelError(f"{live} cannot be read: {one_line(error)}") from error
        if isinstance(error, KeyError) or isinstance(getattr(error, "obj", None), StandIn):
            raise damaged(f"it lacks the field {error.args[0]!r:.40}") from error
        if isinstance(error, TypeError | AttributeError):
            cause = "a field holds the wrong kind of value, such as text or a fraction for an index"
            raise damaged(cause) from error
        raise damaged(one_line(error)) from error
