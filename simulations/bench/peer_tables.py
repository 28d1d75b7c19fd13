"""The packed circuit beside its peers on the same cores: the paper's circuit, and Concrete ML."""

import statistics
from dataclasses import replace

from silentwood.simulations.bench import quoted
from silentwood.simulations.bench.concrete import BITS
from silentwood.simulations.bench.grids import Exhibits, Measures, bars, column, grid, megabytes, ratio
from silentwood.simulations.bench.harness import Harness
from silentwood.simulations.bench.results import figure


def comparison(harness: Harness) -> Exhibits:
    names = harness.settings.chosen()

    def timed(circuit: str, backend: str) -> Measures:
        cases = (replace(harness.settings.case(name), circuit=circuit, backend=backend) for name in names)
        return column(f"{circuit} on {backend}", [harness.queries(case) for case in cases])

    ours, middle, theirs = timed("packed", "numba"), timed("paper", "numba"), timed("paper", "seal")
    gains = [ratio("circuit's gain", middle, ours), ratio("kernels' gain", theirs, middle)]
    gains.append(ratio("whole gain", theirs, ours))
    cited = Measures("quoted", [quoted.SECONDS[name][0] for name in names], quoted=quoted.SECONDS_BY_RTT[0])
    notes = [
        "Seconds a query on loopback, on the same clustered models, 32 bits. Means of gains are geometric.",
        "The circuit's gain is paper over packed, both on numba. The kernels' is seal over numba for the "
        "paper's circuit, and includes threads: seal computes on one, whatever the cores.",
    ]
    for gain in gains:
        known = [value for value in gain.values if value is not None]
        if known and gain.overall is None:
            mean = figure(statistics.geometric_mean(known))
            notes.append(
                f"Over the {len(known)} of {len(names)} that were run, the {gain.heading} is {mean}."
            )
    title = "The packed circuit and the paper's"
    return [
        grid(title, names, [ours, middle, theirs, cited, *gains], *notes),
        bars("comparison", title, names, [ours, middle, theirs], {quoted.LABEL: cited.values}),
    ]


def concrete(harness: Harness) -> Exhibits:
    names = harness.settings.chosen("breast", "spam")
    cases = [harness.settings.case(name) for name in names]
    untouched = [harness.queries(replace(case, clustered=False)) for case in cases]
    plain = column("packed, untouched", untouched)
    clustered = column("packed, clustered", [harness.queries(case) for case in cases])
    cells = [harness.concrete(case) for case in cases]
    peer = column(f"Concrete ML, {BITS} bits", cells)
    cited = Measures(
        "Concrete ML, 14 bits (quoted, 24 cores)", [quoted.CONCRETE_SECONDS.get(n) for n in names]
    )
    columns = [
        plain,
        clustered,
        peer,
        ratio("gain, untouched", peer, plain),
        ratio("gain, clustered", peer, clustered),
        column("our keys MB", untouched, megabytes("key_bytes")),
        column("its keys MB", cells, megabytes("key_bytes")),
        cited,
    ]
    versions = ", ".join(sorted({cell["version"] for cell in cells if cell and "version" in cell}))
    note = (
        f"Seconds a query on the same cores; ours are at 32 bits. Concrete ML {versions} trains its own "
        "XGBoost, with the same rows, rounds and depth, on quantised inputs. It runs in one process, so its "
        "time has no serialisation or network in it. Means of gains are geometric."
    )
    title = "The packed circuit and Concrete ML"
    return [
        grid(title, names, columns, " ".join(note.split())),
        bars("concrete", title, names, [plain, clustered, peer], {cited.heading: cited.values}),
    ]
