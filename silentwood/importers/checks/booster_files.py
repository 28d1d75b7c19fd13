"""The check of a saved XGBoost or LightGBM model against the installed library, if that version saved it.

Neither library's parser is safe on a damaged file. So it sees only one that the loader has accepted, and
in a process of its own, where a crash or a hang costs no more than the check.
"""

import json
import marshal
import re
import sys
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from silentwood.children import own_python, run_python
from silentwood.forest.model import Forest
from silentwood.forest.schema import Label
from silentwood.importers.checks.natives import answers
from silentwood.importers.checks.probes import checked, probes
from silentwood.importers.libraries import lightgbm, xgboost
from silentwood.importers.options import Reading
from silentwood.importers.routing import Reals
from silentwood.importers.stand_ins import StandIn

_SECONDS = 60


def xgboost_object(model: StandIn, reading: Reading) -> Forest:
    """One from a file is checked here. A live one can be asked itself."""
    document, reading = xgboost.as_file(model, reading)
    if model.live is not None:
        return xgboost.from_document(document, reading)
    return checked_xgboost(None, document, reading)


def lightgbm_object(model: StandIn, reading: Reading) -> Forest:
    """One from a file is checked here. A live one can be asked itself."""
    text, labels, best = lightgbm.parts_of(model, reading)
    return (checked_lightgbm if model.live is None else lightgbm.from_text)(text, reading, labels, best)


def checked_xgboost(data: bytes | None, document: Any, reading: Reading) -> Forest:
    """`document` is what any `data` holds, as JSON in UTF-8 or as UBJSON."""
    forest, attributes = xgboost.from_document(document, reading), document["learner"].get("attributes", {})
    version, model = tuple(document["version"]), document["learner"]["gradient_booster"].get("model")
    # Another tool may write one version's fields under another's number, and XGBoost then passes over them.
    if model and ("iteration_indptr" not in model or ("weight_drop" in model and version < (3, 3))):
        return forest
    rounds = 0 if reading.all_trees else int(attributes.get("best_iteration", -1)) + 1
    options = rounds, xgboost.marker_of(attributes, reading), reading.base_margin
    data = data or json.dumps(document, ensure_ascii=False).encode()
    return _checked(forest, "XGBoost", "{}.{}.".format(*version), data, *options)


def checked_lightgbm(
    text: str, reading: Reading, labels: tuple[Label, ...] | None = None, best: int = 0
) -> Forest:
    """A file names only its major version."""
    forest, major = lightgbm.from_text(text, reading, labels, best), re.match(r"tree\s+version=v(\d+)", text)
    # The sizes are offsets that the library trusts, and that a change of line endings makes false.
    plain = re.sub("(?m)^tree_sizes=.*\n", "", lightgbm.tidied(text))
    return _checked(forest, "LightGBM", f"{major[1]}.", plain.encode(), best) if major else forest


def _checked(forest: Forest, name: str, series: str, data: bytes, *options: object) -> Forest:
    if (path := _installed(name.lower(), series)) is None:
        return forest

    def predict(values: Reals) -> Reals:
        job = name.lower(), str(path), data, values.tobytes(), len(values), forest.schema.outputs, *options
        output = run_python(
            "-I",
            "-S",
            Path(__file__).with_name("booster_program.py"),
            stdin=marshal.dumps(job),  # type: ignore[arg-type]
            seconds=_SECONDS,
            environment={"OMP_NUM_THREADS": "1"},
        )
        return np.frombuffer(output).reshape(len(values), -1).squeeze()

    # An unseen category is the business of a library's Python, so the last probes are left out.
    groups = [np.vstack([*islice(probes(forest.wide or forest), 2)])]
    model = SimpleNamespace(predict=predict)
    return checked(forest, lambda values: answers(model, forest.schema, values), f"installed {name}", groups)


def _installed(package: str, series: str) -> Path | None:
    """The package's C library, if its version begins so and there is a Python to run it."""
    spec = find_spec(package)
    if spec is None or spec.origin is None or own_python() is None:
        return None
    home = Path(spec.origin).parent
    if not any(file.read_text().startswith(series) for file in home.glob("VERSION*")):
        return None
    # conda keeps it apart from the package.
    folders = home / "lib", home / "bin", Path(sys.prefix, "lib"), Path(sys.prefix, "Library", "bin")
    files = (file for folder in folders for file in folder.glob(f"*{package}.*"))
    return next((file for file in files if file.suffix in (".so", ".dylib", ".dll")), None)
