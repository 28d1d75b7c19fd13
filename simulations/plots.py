"""Charts as data, and as pictures. A value that was not measured is left out, never drawn as zero."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from silentwood.errors import writing

_BAND: dict[str, Any] = {"linewidth": 10, "color": "0.8", "zorder": 1, "solid_capstyle": "round"}


@dataclass(frozen=True)
class Chart:
    """Each series has a value or None at every one of `places`. Those named in `quoted` are drawn hollow.

    In a chart of growth, those named in `broad` are pale bands, which show under a series that they follow.
    """

    name: str
    title: str
    kind: Literal["bars", "stack", "lines", "growth"]
    places: Sequence[str] | Sequence[float]
    series: Mapping[str, Sequence[float | None]]
    quantity: str = "seconds a query"
    across: str = ""
    quoted: Sequence[str] = ()
    broad: Sequence[str] = ()

    @property
    def empty(self) -> bool:
        measured = (values for name, values in self.series.items() if name not in self.quoted)
        return all(value is None for values in measured for value in values)

    def save(self, path: Path) -> None:
        """Write a picture, in the format that the suffix names."""
        # A bare Figure needs no display, and leaves pyplot's state to the caller.
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 4.2), dpi=110, layout="constrained")
        axes = figure.subplots()
        series = {
            name: [math.nan if value is None else value for value in values]
            for name, values in self.series.items()
        }
        {"lines": self._lines, "growth": self._growth}.get(self.kind, self._bars)(axes, series)
        axes.set(title=self.title, xlabel=self.across, ylabel=self.quantity, axisbelow=True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", alpha=0.3)
        figure.legend(
            loc="outside lower center", ncols={"stack": 6, "growth": 4}.get(self.kind, 3), frameon=False
        )
        with writing(path):
            figure.savefig(path)

    def _lines(self, axes: Any, series: Mapping[str, list[float]]) -> None:
        for name, values in series.items():
            style = {"linestyle": "--", "markerfacecolor": "none"} if name in self.quoted else {}
            axes.plot(self.places, values, marker="o", label=name, **style)
        axes.set_xticks(self.places)
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])

    def _growth(self, axes: Any, series: Mapping[str, list[float]]) -> None:
        from matplotlib.ticker import LogLocator

        for name, values in series.items():
            points = [point for point in zip(self.places, values, strict=True) if not math.isnan(point[1])]
            style = _BAND if name in self.broad else {"marker": "o"}
            axes.loglog([x for x, _ in points], [y for _, y in points], label=name, **style)
        axes.xaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.tick_params(axis="y", which="minor", labelleft=False)

    def _bars(self, axes: Any, series: Mapping[str, list[float]]) -> None:
        import numpy as np
        from matplotlib import colormaps

        centres, tops = np.arange(len(self.places)), np.zeros(len(self.places))
        width = 0.8 / len(series)
        for index, (name, values) in enumerate(series.items()):
            if self.kind == "stack":
                axes.bar(centres, values, bottom=tops, label=name, color=colormaps["tab20"](index))
                tops += np.nan_to_num(values)
            else:
                style = {"fill": False, "hatch": "///", "edgecolor": "grey"} if name in self.quoted else {}
                axes.bar(centres - 0.4 + width * (index + 0.5), values, width, label=name, **style)
        if self.kind == "bars":
            # Between whole powers of ten, or the shortest bar would all but vanish.
            powers = [math.log10(value) for values in series.values() for value in values if value > 0] or [0]
            axes.set(yscale="log", ylim=(10 ** math.floor(min(powers) - 0.2), 10 ** math.ceil(max(powers))))
            axes.tick_params(axis="y", which="minor", labelleft=False)
            axes.yaxis.set_major_formatter("{x:g}")
        axes.set_xticks(centres, self.places, rotation=30, ha="right")
