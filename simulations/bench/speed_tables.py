"""How fast the packed circuit is, where its time goes, and how that changes with threads and trees."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from silentwood.simulations.bench import quoted
from silentwood.simulations.bench.cases import INTENSITY
from silentwood.simulations.bench.grids import (
    Exhibits,
    Measured,
    Measures,
    bars,
    column,
    floor_seconds,
    grid,
    megabytes,
    provenance,
    quotients,
    ratio,
    seconds,
)
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.results import Cell, ResultTable, figure
from silentwood.simulations.plots import Chart

_R = "R is the time of one SEAL rotation of a fresh ciphertext, taken straight after each cell's queries."
_FLOOR = "The floor is a query's count of NTTs times the kernel's time, divided among the threads."
_REST = "gRPC and the rest"


def speed(harness: Harness) -> Exhibits:
    names, exhibits, times = harness.settings.chosen(), Exhibits(), []
    # The paper's figure is at 0 ms for 32 bits, and at 50 ms for 16.
    for name, bits, clustered, cited in (
        ("32 bits, untouched", 32, False, None),
        (f"32 bits, clustered at {INTENSITY}", 32, True, (0, "0 ms", quoted.SECONDS_BY_RTT[0])),
        (f"16 bits, clustered at {INTENSITY}", 16, True, (1, "50 ms", quoted.SECONDS_BY_BITS[16])),
    ):
        cases = [replace(harness.settings.case(n), bits=bits, clustered=clustered) for n in names]
        cells = [harness.queries(case) for case in cases]
        floor = column("floor s", cells, partial(floor_seconds, harness.settings.cores))
        columns = [
            column("seconds", cells),
            column("R", cells, lambda cell: seconds(cell) / cell["rotation_seconds"]),
            floor,
            Measures("times floor", quotients(column("", cells), floor)),
            column("query MB", cells, megabytes("bytes")),
            column("keys MB", cells, megabytes("key_bytes")),
            column("server peak MB", cells, megabytes("peak_bytes")),
            column("ready s", cells, lambda cell: cell["ready_seconds"]),
        ]
        if cited:
            values = [quoted.SECONDS[n][cited[0]] for n in names]
            columns.append(Measures(f"quoted s at {cited[1]}", values, quoted=cited[2]))
        title = f"{name}, on {harness.settings.backend}"
        exhibits.append(grid(f"Speed: {title}", names, columns, _R, _FLOOR, *_rounding(cells)))
        exhibits += _stages(title, f"stages-{bits}-{'clustered' if clustered else 'plain'}", names, cells)
        times.append(replace(columns[0], heading=name))
    paper = {f"{quoted.LABEL}, 32 bits": [quoted.SECONDS[n][0] for n in names]}
    return [*exhibits, bars("speed", "The packed circuit on loopback", names, times, paper)]


def _rounding(cells: Measured) -> list[str]:
    measured = [cell for cell in cells if cell and "answers" in cell]
    answers, same = (sum(cell[field] for cell in measured) for field in ("answers", "as_xgboost"))
    rest = "" if same == answers else " The others are the model's for the row as rounded to 16 bits."
    return [f"{same} of {answers} answers are XGBoost's.{rest}"] if answers else []


def _stage_ms(stage: str, cell: Cell) -> float:
    stages = {**cell["server_stages"], **cell["client_stages"]}
    rest = max(0.0, statistics.fmean(cell["seconds"]) - sum(stages.values()))
    return 1000 * float(rest if stage == _REST else stages.get(stage, 0.0))


def _stages(title: str, chart: str, names: Sequence[str], cells: Measured) -> Exhibits:
    server, client = (
        list(dict.fromkeys(stage for cell in cells if cell for stage in cell.get(side, ())))
        for side in ("server_stages", "client_stages")
    )
    columns = [column(stage, cells, partial(_stage_ms, stage)) for stage in (*server, *client, _REST)]
    note = f"Mean milliseconds a query. The client's stages are {', '.join(client) or 'not known'}."
    table = grid(f"Time by stage: {title}", names, columns, note)
    sums = [sum(value or 0.0 for value in c.values) for c in columns]
    shares = ["share", *(f"{part / sum(sums):.0%}" if sum(sums) else "" for part in sums)]
    series = {c.heading: c.values for c in columns}
    return [
        replace(table, rows=[*table.rows, shares]),
        Chart(chart, table.title, "stack", names, series, "milliseconds a query"),
    ]


def kernels(harness: Harness) -> Exhibits:
    cells = [harness.kernels()]
    ours, seal = (column("", cells, partial(_microseconds, field)) for field in ("ntt", "seal_ntt"))
    rows = [
        ["our NTT, µs", figure(ours.overall)],
        ["SEAL's NTT, µs", figure(seal.overall)],
        ["SEAL's / ours", figure(ratio("", seal, ours).overall)],
        ["R: SEAL's rotation, µs", figure(column("", cells, partial(_microseconds, "rotation")).overall)],
    ]
    return [ResultTable("Kernels on one thread", ["kernel", "measured"], rows, provenance(cells))]


def _microseconds(kernel: str, cell: Cell) -> float:
    return float(cell[f"{kernel}_seconds"] * 1e6)


def threads(harness: Harness) -> Exhibits:
    names, cores = harness.settings.chosen(), harness.settings.cores

    def timed(backend: str, count: int) -> Measures:
        cases = (harness.settings.untouched(n, backend=backend, threads=count) for n in names)
        return column(f"{backend}, {count} thread{'s' * (count > 1)}", [harness.queries(c) for c in cases])

    seal, one, every = timed("seal", 1), timed("numba", 1), timed("numba", cores)
    columns = [seal, one, every, ratio("seal / numba", seal, one), ratio(f"1 thread / {cores}", one, every)]
    note = "Seconds a query: the packed circuit, 32 bits, untouched models. Means of ratios are geometric."
    return [grid("Backends and threads", names, columns, note)]


def scaling(harness: Harness) -> Exhibits:
    names, sizes = harness.settings.chosen("bank"), (harness.settings.rounds, harness.settings.rounds * 10)
    cells = {
        size: [harness.queries(harness.settings.untouched(n, rounds=size)) for n in names] for size in sizes
    }
    columns = []
    for quantity, read in (("seconds", seconds), ("peak MB", megabytes("peak_bytes"))):
        small, large = (column(f"{quantity}, {size} rounds", cells[size], read) for size in sizes)
        columns += [small, large, ratio("ratio", large, small)]
    return [grid("Ten times the trees", names, columns, "The packed circuit, 32 bits, untouched models.")]


def startup(harness: Harness) -> Exhibits:
    names = harness.settings.chosen()
    cells = [harness.startup(harness.settings.untouched(name)) for name in names]
    columns = [
        column("serve ready", cells, lambda cell: cell["ready_seconds"]),
        column("first predict", cells, lambda cell: cell["cold_seconds"]),
        column("predict, keys saved", cells),
    ]
    note = (
        "Seconds for the whole process. `predict --keys` has one row; its first run makes and uploads keys."
    )
    return [grid("Start-up: 32 bits, untouched models", names, columns, note)]
