"""`silentwood simulate`: both parties as real processes, over an emulated network."""

import json
import signal
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from silentwood.cli.options.model import BandEdges, BandNames, LabelsOnly, band_options
from silentwood.cli.options.rows import note, reads_rows
from silentwood.errors import InputError
from silentwood.rows.options import ReadOptions

if TYPE_CHECKING:
    from silentwood.simulations.simulation import Measurement

LinkOption = Annotated[str, typer.Option(help="auto (the best available), netem, tun or relay.")]
CongestionOption = Annotated[
    str | None, typer.Option(help="TCP's congestion control, such as cubic or bbr. Default: the machine's.")
]
_PICTURES = (".png", ".svg", ".pdf")


def unwind_on_termination() -> None:
    """Make SIGTERM and a closed terminal end the child processes, as Ctrl-C does."""
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), lambda number, _: sys.exit(128 + number))


@reads_rows
def command(
    model: Annotated[list[Path], typer.Argument(metavar="MODEL...", help="As for `serve`.")],
    rows: Annotated[Path, typer.Argument(help="A file of rows to ask about.")],
    *,
    rtt: Annotated[str, typer.Option(metavar="MS,MS,...", help="Round-trip times.")] = "0,50,100",
    bandwidth: Annotated[
        float | None, typer.Option(metavar="MBIT/S", help="Each way. Default: no limit.")
    ] = None,
    jitter: Annotated[float, typer.Option(metavar="MS", help="The most that an RTT varies either way.")] = 0,
    loss: Annotated[float, typer.Option(metavar="PERCENT", help="Packets lost each way.")] = 0,
    queries: Annotated[
        int | None, typer.Option(help="Timed queries at each RTT.", show_default="5; 1 with --bulk")
    ] = None,
    bulk: Annotated[bool, typer.Option("--bulk", help="Make each query a full batch of the rows.")] = False,
    link: LinkOption = "auto",
    congestion: CongestionOption = None,
    circuit: Annotated[str, typer.Option(help="As for `serve`.")] = "packed",
    backend: Annotated[str, typer.Option(help="As for `serve`.")] = "auto",
    threads: Annotated[int | None, typer.Option(help="As for `serve`.")] = None,
    labels_only: LabelsOnly = False,
    bands: BandEdges = None,
    band_names: BandNames = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw a PNG, SVG or PDF too.")] = None,
    reading: ReadOptions,
) -> None:
    """Time private queries over an emulated network."""
    from silentwood.rows.files.table import read_table
    from silentwood.simulations import simulate

    try:
        rtts = [float(text) for text in rtt.split(",")]
    except ValueError:
        raise InputError(f"--rtt takes milliseconds between commas, such as 0,50,100, not {rtt!r}") from None
    if plot is not None and (plot.suffix.lower() not in _PICTURES or not plot.parent.is_dir()):
        raise InputError(f"cannot draw {plot}: name a {', '.join(_PICTURES)} file in a folder that exists")
    unwind_on_termination()
    measurements = simulate(
        model,
        read_table(rows, reading),
        [int(ms) if ms.is_integer() else ms for ms in rtts],
        bandwidth_mbit=bandwidth,
        jitter_ms=jitter,
        loss_percent=loss,
        queries=queries,
        bulk=bulk,
        link=link,
        congestion=congestion,
        circuit=circuit,
        backend=backend,
        threads=threads,
        labels_only=labels_only,
        **band_options(bands, band_names),
        note=note,
    )
    name = model[-1].name
    title = f"{name}: the {'bulk' if bulk else circuit} circuit over the {measurements[0].link} network"
    if as_json:
        print(json.dumps([asdict(measurement) for measurement in measurements], indent=2))
    else:
        _show(title, measurements)
    if plot is not None:
        _draw(title, measurements, plot)


def _show(title: str, measurements: "list[Measurement]") -> None:
    from silentwood.simulations.bench.results import ResultTable, figure

    columns = ["RTT ms", "measured ms", "seconds a query", "MB a query", "cold start s", "keys MB"]
    rows = [
        [
            f"{m.rtt_ms:g}",
            *map(figure, (m.measured_rtt_ms, m.seconds, m.bytes / 1e6, m.cold_seconds, m.key_bytes / 1e6)),
        ]
        for m in measurements
    ]
    first = measurements[0]
    timed = "Queries are warm" if first.rows == 1 else f"A query is a batch of {first.rows:,} rows"
    notes = [f"{timed}. Medians of {first.queries}. A cold start makes and uploads keys as well."]
    notes += [f"TCP's congestion control was {first.congestion}."] if first.congestion else []
    ResultTable(title, columns, rows, notes).show()


def _draw(title: str, measurements: "list[Measurement]", path: Path) -> None:
    from silentwood.simulations.plots import Chart

    ordered = sorted(measurements, key=lambda m: m.rtt_ms)
    series = {"a query": [m.seconds for m in ordered], "cold start": [m.cold_seconds for m in ordered]}
    Chart(path.stem, title, "lines", [m.rtt_ms for m in ordered], series, "seconds", "RTT, ms").save(path)
