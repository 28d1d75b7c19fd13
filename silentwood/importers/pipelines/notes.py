"""What the owner is told of a pipeline that has been folded."""

from collections.abc import Sequence

from silentwood.importers.assembly import note_on_none
from silentwood.importers.libraries.sklearn import NEWEST_VERSION
from silentwood.importers.pipelines.releases import INSTALLED, OLDEST
from silentwood.importers.pipelines.step_copies import saving_release
from silentwood.importers.pipelines.tracing import Trace
from silentwood.importers.stand_ins import StandIn
from silentwood.text import counted


def notes_on(traced: Trace, steps: Sequence[StandIn], derives: bool) -> Sequence[str]:
    """Where the owner `derives` features, the formulas have yet to settle which columns clients give."""
    sent = "" if derives else f": clients send {counted(len(traced.raws), 'raw column')}"
    notes = [f"the pipeline's steps are folded into the trees{sent}"]
    if types := {column.arithmetic for column in traced.inner_columns() if column.arithmetic}:
        rounding = {column.raw for column in traced.inner_columns() if column.arithmetic}
        sure = traced.journal.rows.stated or all(raw.recorded or raw.vocabulary for raw in rounding)
        notes.append(
            f"its steps round in {' and '.join(sorted(types))}, whatever type a client's numbers have; "
            + ("" if sure else "they do not record the type of training, so that is a guess, and ")
            + "--dtype chooses the type, which decides rows that lie on a threshold"
        )
    for saved in sorted(set(map(saving_release, steps)) - {INSTALLED}):
        if not OLDEST <= saved <= NEWEST_VERSION:
            notes.append(
                f"scikit-learn {'.'.join(map(str, saved))} saved its steps, and SilentWood does not "
                "know how they act there; give --check to prove the answers"
            )
    if traced.journal.rows.sparse:
        notes.append("its thresholds suggest training on a sparse matrix, so its steps take rows as one")
    if traced.journal.answers:
        cases = "; ".join(sorted(traced.journal.answers))
        notes.append(f"the server cannot see a row, so it answers where the pipeline would raise: {cases}")
    if nones := [raw.name for raw in traced.raws if raw.held_none]:
        notes.append(note_on_none(nones))
    return notes
