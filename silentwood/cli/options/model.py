"""The options of every command that reads a model as it would be served."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from silentwood.cli.options.groups import Command, with_group
from silentwood.cli.options.rows import note
from silentwood.errors import InputError
from silentwood.rows.files.table import read_table
from silentwood.rows.options import ReadOptions
from silentwood.text import listed, quoted

if TYPE_CHECKING:
    from silentwood.forest.model import Forest


def _option(name: str, description: str, metavar: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=description, rich_help_panel="The model")


ModelPath = Annotated[
    list[Path],
    typer.Argument(
        metavar="MODEL...",
        help="A saved model, an archive or an MLflow folder. Several are steps in order, with the model "
        "last. FILE:NAME picks an entry of a saved dict.",
    ),
]
AllTrees = Annotated[bool, _option("--all-trees", "Go past an early-stopped model's best iteration.")]
Missing = Annotated[
    float | None, _option("--missing", "The missing marker that an XGBoost model was trained with.", "NUMBER")
]
BaseMargin = Annotated[
    bool, _option("--base-margin", "XGBoost was trained with a base_margin, which clients add to --raw.")
]
TrainingRows = Annotated[
    Path | None,
    _option(
        "--categories", "The raw training rows, if the model lacks its categories or has dummies.", "DATA"
    ),
]
Dtype = Annotated[
    str | None,
    _option(
        "--dtype", "The float that steps and formulas compute in. Default: as trained.", "float32|float64"
    ),
]
Derive = Annotated[
    list[str] | None,
    _option(
        "--derive",
        'How a feature is made from raw columns, as in "ratio = debt / (income + 1)". Repeatable. Clients '
        "compute it, and so can read it.",
        "FORMULA",
    ),
]
Check = Annotated[
    Path | None,
    _option(
        "--check", "Raw rows with the original's answers, which the model must give to be served.", "DATA"
    ),
]
UsedFeaturesOnly = Annotated[
    bool,
    _option("--used-features-only", "Publish only the features that the trees test, which reveals them."),
]
Bits = Annotated[
    int,
    _option(
        "--bits",
        "The most bits to a value. 64 is exact, 32 rounds to float32, and 16 needs --ranges.",
        "16|32|64",
    ),
]
Ranges = Annotated[
    Path | None, _option("--ranges", "Typical rows, for the ranges published at 16 bits.", "DATA")
]
LabelsOnly = Annotated[bool, _option("--labels-only", "Tell clients a classifier's label, and no score.")]
BandEdges = Annotated[
    str | None,
    _option(
        "--bands",
        "Tell clients only the band of a probability or prediction, between these secret edges.",
        "0.1,0.5",
    ),
]
BandNames = Annotated[
    str | None, _option("--band-names", "A name for each band, from the lowest. Default: 0, 1, ...", "A,B,C")
]


ModelOptions = dict[str, Any]


def _model_options(
    *,
    all_trees: AllTrees = False,
    missing: Missing = None,
    base_margin: BaseMargin = False,
    categories: TrainingRows = None,
    dtype: Dtype = None,
    derive: Derive = None,
    check: Check = None,
    used_features_only: UsedFeaturesOnly = False,
    bits: Bits = 64,
    ranges: Ranges = None,
    labels_only: LabelsOnly = False,
    bands: BandEdges = None,
    band_names: BandNames = None,
) -> ModelOptions:
    return locals()


def reads_model(command: Command) -> Command:
    """Give a command the options of `load`, which reach it together as its parameter `loading`."""
    return with_group(command, "loading", _model_options)


def band_options(bands: str | None, band_names: str | None) -> ModelOptions:
    """The two lists as `load` takes them."""
    try:
        edges = None if bands is None else [float(edge) for edge in bands.split(",")]
    except ValueError:
        raise InputError("--bands takes numbers with commas between them, such as 0.1,0.25,0.6") from None
    names = None if band_names is None else [name.strip() for name in band_names.split(",")]
    return {"bands": edges, "band_names": names}


def open_model(model: Path | list[Path], *, reading: ReadOptions | None = None, **options: Any) -> "Forest":
    """A forest that can be served. What was decided and what is revealed go to stderr."""
    from silentwood.api.load import load
    from silentwood.forest.schema import check_servable

    for name in ("ranges", "categories", "check"):
        if options.get(name):
            options[name] = read_table(options[name], reading or ReadOptions())
    options |= band_options(options.get("bands"), options.get("band_names"))
    forest = load(model, **options)
    check_servable(forest.schema)
    for text in forest.notes:
        note(text)
    if forest.schema.decides:
        note(f"a client learns no score, only each row's label among {listed(forest.schema.classes or ())}")
    if options["bands"]:
        note("if others have these very trees, serve with --no-mark, or they can test guesses at the edges")
    coded = [feature for feature in (*forest.schema.features, *forest.schema.inputs) if feature.categories]
    if sizes := dict.fromkeys(
        f"{quoted(feature.name)} ({len(feature.categories or ())})" for feature in coded
    ):
        note(f"every client can read the categories of {', '.join(sizes)}")
    return forest
