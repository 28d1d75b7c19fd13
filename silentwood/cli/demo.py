"""`silentwood demo`: the whole job on bundled real data, across two processes, checked against XGBoost."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from silentwood.errors import SilentWoodError
from silentwood.files import scratch_folder

if TYPE_CHECKING:
    from silentwood.transport.client.remote import Answer

_TREES = 100
_DEPTH = 7
_HELD_OUT = 114
_TOLERANCE = 1e-5


def command(
    rows: Annotated[int, typer.Option(min=1, max=_HELD_OUT, help="How many held-out rows to predict.")] = 5,
) -> None:
    """Train on real data, start a server, and predict privately beside XGBoost."""
    import numpy as np

    from silentwood.forest import links
    from silentwood.transport.client.remote import connect
    from silentwood.transport.server.process import server_process

    _say(f"Training {_TREES} XGBoost trees on the Wisconsin breast cancer data...")
    model, held_out, diagnoses = _train()
    patients = held_out[:rows]
    with scratch_folder() as folder:
        path = Path(folder, "model.ubj")
        model.save_model(path)
        _say("Starting a server process...")
        with server_process(path) as server, connect(server.address) as remote:
            _say(f"Sending encrypted rows to {server.address} over gRPC...")
            answers = list(remote.stream(remote.encode(patients), in_flight=1))
            schema = remote.schema

    scores = np.array([answer.scores for answer in answers])
    labels, expected = links.predict(schema, scores), model.predict(patients)
    margins, expected_margins = links.raw(schema, scores), model.predict(patients, output_margin=True)
    _show(answers, diagnoses[labels], diagnoses[expected], margins, expected_margins)

    difference = np.abs(margins - expected_margins).max()
    if (labels != expected).any() or not difference <= _TOLERANCE * max(1, np.abs(expected_margins).max()):
        raise SilentWoodError(
            f"the private results are not XGBoost's (margins differ by up to {difference:.1e}); this is a "
            "fault in SilentWood, so please report it"
        )
    print(f"\nAll {rows} labels match XGBoost's, and the margins differ by at most {difference:.1e}.")
    print(f"Evaluation keys went up once: {sum(answer.key_bytes for answer in answers) / 1e6:.1f} MB.")
    print("The server saw only ciphertexts, and the client never saw the trees.")


def _say(progress: str) -> None:
    print(progress, file=sys.stderr)


def _train() -> tuple[Any, Any, Any]:
    """A fitted model, rows that it has not seen, and the names of its classes."""
    from sklearn.datasets import load_breast_cancer
    from sklearn.model_selection import train_test_split
    from xgboost import XGBClassifier

    data = load_breast_cancer(as_frame=True)
    rows, held_out, labels, _ = train_test_split(data.data, data.target, test_size=_HELD_OUT, random_state=0)
    model = XGBClassifier(n_estimators=_TREES, max_depth=_DEPTH, n_jobs=1).fit(rows, labels)
    return model, held_out, data.target_names


def _show(
    answers: Sequence["Answer"], labels: Any, expected: Any, margins: Any, expected_margins: Any
) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    headings = (
        "row",
        "private",
        "XGBoost",
        "private\nmargin",
        "XGBoost\nmargin",
        "seconds",
        "kB up",
        "kB down",
    )
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    for row, answer in enumerate(answers):
        table.add_row(
            *(str(row + 1), str(labels[row]), str(expected[row])),
            *(f"{margins[row]:.6f}", f"{expected_margins[row]:.6f}", f"{answer.seconds:.2f}"),
            *(f"{answer.bytes_sent / 1e3:.0f}", f"{answer.bytes_received / 1e3:.0f}"),
        )
    Console(highlight=False, width=100).print(table)
