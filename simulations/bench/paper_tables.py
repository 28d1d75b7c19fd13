"""The paper's experiments, rerun. Each has a table for every circuit asked for, but for the ablation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from silentwood.simulations.bench import quoted
from silentwood.simulations.bench.grids import (
    Exhibits,
    Measured,
    Measures,
    Readings,
    column,
    grid,
    megabytes,
    ratio,
)
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.results import Cell
from silentwood.simulations.plots import Chart

_BITS = (16, 32)
_RTTS = (0, 50, 100, 200)
_ABLATION = {"baseline": "Baseline", "baseline+b": "+B", "baseline+b+k": "+B+K", "paper": "+B+K+C"}
_PAPERS_RTT = "The paper measured at an RTT of 50 ms."


def _cells(harness: Harness, **changes: Any) -> Measured:
    settings = harness.settings
    return [harness.queries(replace(settings.case(name), **changes)) for name in settings.chosen()]


def _timed(harness: Harness, **changes: Any) -> Measured:
    return _cells(harness, rtt_ms=harness.settings.rtt_ms, **changes)


def _title(harness: Harness, subject: str, circuit: str) -> str:
    return f"{subject}: the {circuit} circuit on {harness.settings.backend}"


def _where(harness: Harness) -> str:
    rtt = harness.settings.rtt_ms
    return f"Seconds a query, {'on loopback' if rtt is None else f'at an RTT of {rtt:g} ms'}. {_PAPERS_RTT}"


def bits(harness: Harness) -> Exhibits:
    return [
        grid(
            _title(harness, "16 and 32 bits", circuit),
            harness.settings.chosen(),
            [
                column(
                    f"{b} bits", _timed(harness, circuit=circuit, bits=b), quoted=quoted.SECONDS_BY_BITS[b]
                )
                for b in _BITS
            ],
            _where(harness),
        )
        for circuit in harness.settings.circuits
    ]


def ablation(harness: Harness) -> Exhibits:
    columns = [
        column(
            heading,
            _timed(harness, circuit=circuit, clustered="K" in heading),
            quoted=quoted.SECONDS_BY_CIRCUIT[circuit],
        )
        for circuit, heading in _ABLATION.items()
    ]
    return [
        grid(
            f"Ablation on {harness.settings.backend}, 32 bits",
            harness.settings.chosen(),
            [*columns, ratio("Baseline / +B+K+C", columns[0], columns[-1])],
            _where(harness),
            "B is blind code conversion, K is node and path clustering, and C is ciphertext compression.",
        )
    ]


def _resized(harness: Harness, setting: str, sizes: list[int], cited: Mapping[int, float]) -> Exhibits:
    tables: Exhibits = []
    for circuit in harness.settings.circuits:
        cells = {size: _timed(harness, circuit=circuit, bits=16, **{setting: size}) for size in sizes}
        times = [column(f"{setting} {size}", cells[size], quoted=cited.get(size)) for size in sizes]
        scores = [column(f"accuracy {size}", cells[size], lambda cell: cell["accuracy"]) for size in sizes]
        title = _title(harness, f"By {setting}, 16 bits", circuit)
        note = "Accuracy is XGBoost's, for the clustered model on all test rows."
        tables.append(grid(title, harness.settings.chosen(), times + scores, _where(harness), note))
    return tables


def trees(harness: Harness) -> Exhibits:
    sizes = [harness.settings.rounds * times for times in (1, 2, 3)]
    return _resized(harness, "rounds", sizes, quoted.SECONDS_BY_ROUNDS)


def depths(harness: Harness) -> Exhibits:
    sizes = [harness.settings.depth + more for more in (0, 4, 8)]
    return _resized(harness, "depth", sizes, quoted.SECONDS_BY_DEPTH)


def rtt(harness: Harness) -> Exhibits:
    names, exhibits = harness.settings.chosen(), Exhibits()
    means: dict[str, Readings] = {}
    for circuit in harness.settings.circuits:
        # A benchmark's RTTs follow one another, so that one server serves them all.
        cases = [replace(harness.settings.case(name), circuit=circuit) for name in names]
        by_name = [[harness.queries(replace(case, rtt_ms=ms)) for ms in _RTTS] for case in cases]
        cells = dict(zip(_RTTS, zip(*by_name, strict=True), strict=True))
        warm = [column(f"{ms} ms", cells[ms], quoted=quoted.SECONDS_BY_RTT[ms]) for ms in _RTTS]
        cold = [column(f"{ms} ms", cells[ms], lambda cell: cell["cold_seconds"]) for ms in _RTTS]
        means[f"{circuit} circuit"] = [c.overall for c in warm]
        exhibits += [
            grid(
                _title(harness, "Warm queries by RTT", circuit),
                names,
                [*warm, _round_trips(warm)],
                "Seconds a query, back to back on one connection, at 32 bits.",
            ),
            grid(
                _title(harness, "Cold start by RTT", circuit),
                names,
                [*cold, _round_trips(cold)],
                "Seconds to connect, make keys, upload them and get the first answer.",
            ),
        ]
    cited = f"{quoted.LABEL}, mean of 13"
    means[cited] = [quoted.SECONDS_BY_RTT[ms] for ms in _RTTS]
    title = f"Warm queries by RTT: {f'mean of {len(names)} benchmarks' if len(names) > 1 else names[0]}"
    return [*exhibits, Chart("rtt", title, "lines", _RTTS, means, across="RTT, ms", quoted=[cited])]


def _round_trips(by_rtt: list[Measures]) -> Measures:
    def added(near: float | None, far: float | None) -> float | None:
        return None if near is None or far is None else (far - near) * 1000 / _RTTS[-1]

    near, far = by_rtt[0], by_rtt[-1]
    values = list(map(added, near.values, far.values))
    return Measures(f"RTTs added at {_RTTS[-1]} ms", values, quoted=added(near.quoted, far.quoted))


def traffic(harness: Harness) -> Exhibits:
    circuits = list(harness.settings.circuits)
    if "paper" in circuits:
        circuits.insert(circuits.index("paper"), "baseline+b+k")
    columns = [
        column(
            f"{circuit} {b} bits",
            _cells(harness, circuit=circuit, bits=b),
            megabytes("bytes"),
            quoted.MEGABYTES.get((circuit, b)),
        )
        for circuit in circuits
        for b in _BITS
    ]
    note = "MB in both directions together, without the evaluation keys, which go up once."
    return [grid("Bytes a query", harness.settings.chosen(), columns, note)]


def _stage_ms(*stages: str) -> Callable[[Cell], float]:
    return lambda cell: 1000 * float(sum(cell["server_stages"].get(stage, 0.0) for stage in stages))


def overhead(harness: Harness) -> Exhibits:
    parts = (
        ("decompression", _stage_ms("decompress"), quoted.DECOMPRESSION_MS),
        ("BCC", _stage_ms("shuffle", "aggregate"), quoted.BCC_MS),
    )
    return [
        grid(
            _title(harness, "Decompression and BCC", circuit),
            harness.settings.chosen(),
            [
                column(f"{part} {b} bits", _cells(harness, circuit=circuit, bits=b), read, cited[b])
                for part, read, cited in parts
                for b in _BITS
            ],
            "The server's milliseconds a query. BCC is the stages `shuffle` and `aggregate`.",
        )
        for circuit in harness.settings.circuits
    ]
