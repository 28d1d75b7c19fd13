"""The check of a saved CatBoost model against the catboost package, if that is installed.

As with the other boosters, the library sees only a file that the loader has accepted, and in a process of its
own. Every version reads the files of the earlier ones.
"""

import subprocess
import time
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from silentwood.children import Child, own_python
from silentwood.files import scratch_folder
from silentwood.forest.model import Forest
from silentwood.forest.schema import Schema
from silentwood.importers.checks.booster_program import limit_memory
from silentwood.importers.checks.natives import answers, catboost_rows
from silentwood.importers.checks.probes import checked
from silentwood.importers.formats import catboost_binary
from silentwood.importers.libraries import catboost
from silentwood.importers.options import Reading
from silentwood.importers.stand_ins import StandIn

_SECONDS = 60


def catboost_object(model: StandIn, reading: Reading) -> Forest:
    """One from a file is checked here. A live one can be asked itself."""
    forest = catboost.from_object(model, reading)
    if model.live is not None or not find_spec("catboost") or not own_python():
        return forest
    kind = model.name
    if kind == catboost.FILE:
        kind = "CatBoostClassifier" if forest.schema.classes else "CatBoostRegressor"
    deadline = time.monotonic() + _SECONDS
    started: list[Child] = []
    with ExitStack() as stack:

        def ask(rows: Any) -> Any:
            # It starts here, where a failure costs no more than the check.
            if not started:
                options = {"stderr": subprocess.DEVNULL, "environment": {"OMP_NUM_THREADS": "1"}}
                started.append(stack.enter_context(Child(_CatBoost, kind, model.state["__model"], **options)))
            return started[0].call("answers", forest.schema, rows, deadline=deadline)

        return checked(forest, ask, "installed CatBoost")


class _CatBoost:
    """The child's side."""

    def __init__(self, kind: str, data: bytes) -> None:
        import catboost as library

        limit_memory()
        self._model = getattr(library, kind)()
        # Only from a file does it take up the model's loss, on which a regressor's link depends.
        with scratch_folder() as folder:
            (path := Path(folder, "model")).write_bytes(data)
            self._model.load_model(str(path), "cbm" if catboost_binary.recognises(data) else "json")

    def answers(self, schema: Schema, rows: Any) -> tuple[Any, Any]:
        return answers(self._model, schema, catboost_rows(schema, rows), thread_count=1)
