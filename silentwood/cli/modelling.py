"""The options of every command that reads a model as it would be served."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from silentwood.cli.reading import note
from silentwood.rows.options import ReadOptions
from silentwood.rows.table import read_table

if TYPE_CHECKING:
    from silentwood.forest.model import Forest


def _option(name: str, description: str, metavar: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=description, rich_help_panel="The model")


ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="An XGBoost, LightGBM or skops file.")]
AllTrees = Annotated[bool, _option("--all-trees", "Go past an early-stopped model's best iteration.")]
Missing = Annotated[
    float | None, _option("--missing", "The missing marker that an XGBoost model was trained with.", "NUMBER")
]
UsedFeaturesOnly = Annotated[
    bool,
    _option("--used-features-only", "Publish only the features that the trees test, which reveals them."),
]
Bits = Annotated[int, _option("--bits", "32 is exact. 16 is quantised, and needs --ranges.", "16|32")]
Ranges = Annotated[
    Path | None, _option("--ranges", "Typical rows, for the ranges published at 16 bits.", "DATA")
]


def open_model(
    model: Path,
    all_trees: bool = False,
    missing: float | None = None,
    used_features_only: bool = False,
    bits: int = 32,
    ranges: Path | None = None,
    reading: ReadOptions | None = None,
) -> "Forest":
    """A forest that can be served. What was decided and what is revealed go to stderr."""
    from silentwood.forest.schema import check_servable
    from silentwood.preparing import load

    forest = load(
        model,
        all_trees=all_trees,
        missing=missing,
        used_features_only=used_features_only,
        bits=bits,
        ranges=ranges and read_table(ranges, reading or ReadOptions()),
    )
    check_servable(forest.schema)
    for text in forest.notes:
        note(text)
    return forest
