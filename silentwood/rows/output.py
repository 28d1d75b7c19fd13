"""Predictions as the lines of a CSV file. All text that came from a file or a server is made harmless."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from silentwood.forest import links
from silentwood.forest.formulas.evaluating import allowance
from silentwood.forest.schema import Schema
from silentwood.rows.columns import Columns
from silentwood.rows.numbers import is_absent
from silentwood.text import spreadsheet_safe


class OutputLines:
    """A line holds the kept cells of its row, then its prediction and probabilities, or its margins.

    No cell holds a line break, so the output has one line for its header and one for each row.
    """

    def __init__(self, schema: Schema, raw: bool, kept: Sequence[str] = ()) -> None:
        self._schema = schema
        self._raw = raw
        self._kept = kept
        # About how many numbers a line has.
        self.figures = len(schema.formula.results) if schema.formula and not raw else schema.outputs
        # Made ahead, so that a line takes the same work whichever class it names.
        labels = (0, 1) if schema.link == "multilabel" else schema.classes or ()
        self._labels = {label: _cell(label) for label in labels}

    def header(self) -> str:
        """The line of column names. A kept one gives way to ours."""
        own = answer_names(self._schema, self._raw)
        return ",".join(map(_cell, [f"input_{n}" if n in own else n for n in self._kept] + own)) + "\n"

    def text(self, kept: Sequence[str], scores: NDArray[np.float64]) -> str:
        """The lines of some rows, given the `kept_cells` and the scores of each."""
        if not kept:
            return ""
        scores = scores.reshape(len(kept), -1)
        labels: list[list[str]] = []
        if self._raw:
            figures = scores
        elif self._schema.classes is None:
            figures = links.predict(self._schema, scores).reshape(len(kept), -1)
        else:
            chosen = links.predict(self._schema, scores).reshape(len(kept), -1)
            labels = [[self._labels[label] for label in column] for column in chosen.T.tolist()]
            shares = links.has_probabilities(self._schema)
            figures = links.predict_proba(self._schema, scores) if shares else scores[:, :0]
        # Nine digits are enough to tell any two float32 values apart.
        line = "%s" + ",".join(["%s"] * len(labels) + ["%.9g"] * figures.shape[1]) + "\n"
        return "".join(map(line.__mod__, zip(kept, *labels, *figures.T.tolist(), strict=True)))

    def formula_seconds(self, rows: int) -> float:
        """The padded time that `text` spends in the model's formula, for labels and then probabilities."""
        formula = self._schema.formula
        return 2 * allowance(formula, rows) if formula and not self._raw else 0


def answer_names(schema: Schema, raw: bool) -> list[str]:
    """What the output calls its own columns."""
    if raw:
        return [f"score_{output}" for output in range(schema.outputs)]
    targets = links.predict(schema, np.zeros((1, schema.outputs))).size
    predictions = ["prediction"] if targets == 1 else [f"prediction_{i}" for i in range(targets)]
    classes = schema.classes if links.has_probabilities(schema) else None
    return predictions + [f"proba_{label}" for label in classes or ()]


def kept_names(columns: Columns, kept: Sequence[int]) -> list[str]:
    """What the output calls these columns."""
    names = columns.names
    return [(names[column].strip() if names else "") or f"column_{column + 1}" for column in kept]


def kept_cells(columns: Columns, kept: Sequence[int]) -> list[str]:
    """For each row, these columns' cells, each with a comma after it. With no columns there is nothing."""
    cells = [[f"{_cell(cell)}," for cell in columns.cells[column]] for column in kept]
    return list(map("".join, zip(*cells, strict=True)))


def _cell(cell: object) -> str:
    text = "" if is_absent(cell) else spreadsheet_safe(str(cell))
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
