"""`silentwood inspect`: what a model would cost to serve, and all that its clients would learn."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from silentwood.circuits.registry import CIRCUITS, compile_plan
from silentwood.cli.options.model import ModelOptions, ModelPath, open_model, reads_model
from silentwood.cli.options.rows import reads_rows
from silentwood.forest.model import LEAF, Forest
from silentwood.forest.schema import Feature
from silentwood.rows.options import ReadOptions
from silentwood.rows.text import terminal_safe

if TYPE_CHECKING:
    from silentwood.circuits.circuit import Plan
    from silentwood.circuits.manifest import Manifest

Lines = Iterator[tuple[str, object]]


def _size(forest: Forest, figures: dict[str, int]) -> Lines:
    yield "trees", len(forest.trees)
    yield "splits", sum(int((tree.feature != LEAF).sum()) for tree in forest.trees)
    yield "distinct comparisons", figures["comparisons"]
    yield "paths", f"{figures['paths']}, of which {figures['shared_paths']} repeat another"


def _cost(plan: "Plan", figures: dict[str, int]) -> Lines:
    from silentwood.parties.terms import Terms, write_manifest

    terms = Terms(plan.layout, write_manifest(plan.layout.manifest))
    yield "bytes", f"{terms.query_bytes / 1e6:.2f} MB"
    yield "evaluation keys", f"{sum(terms.sizes['keys']) / 1e6:.1f} MB, sent once"
    yield "rotations", figures["rotations"]
    yield "multiplications", figures["multiplications"]
    yield "NTTs", f"{figures['transforms']}; the server's time is about proportional to this"


def _feature(feature: Feature) -> str:
    if feature.categories is not None:
        return f"{feature.name}: one of {', '.join(map(repr, feature.categories))}"
    return feature.name if feature.low is None else f"{feature.name}: {feature.low!r} to {feature.high!r}"


def _published(manifest: "Manifest") -> Lines:
    schema = manifest.schema
    yield "circuit", manifest.circuit
    yield "bit width", schema.bits
    yield "blocks", manifest.blocks
    if manifest.repetition:
        yield "repetition", f"{manifest.repetition}, from the most thresholds on one feature"
    yield (
        "fixed-point scale",
        f"2^{manifest.scale_bits}; each leaf is rounded to {2.0**-manifest.scale_bits:.1e}",
    )
    yield "scores", schema.outputs
    yield "link", schema.link + (f", scaled by {schema.link_scale!r}" if schema.link_scale != 1 else "")
    if schema.classes is not None:
        yield "classes", ", ".join(map(repr, schema.classes))
    matched = "name" if schema.named else "position"
    yield "features", f"{len(schema.features)} of {schema.columns} columns, matched by {matched}"
    for feature in schema.features:
        yield f"  column {feature.column + 1}", _feature(feature)


def _section(title: str, lines: Iterable[tuple[str, object]]) -> str:
    return "\n".join([title, *(f"  {name:<22}{terminal_safe(str(value))}" for name, value in lines)])


@reads_rows
@reads_model
def command(
    model: ModelPath,
    *,
    circuit: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(CIRCUITS)}.")] = "packed",
    loading: ModelOptions,
    reading: ReadOptions,
) -> None:
    """Show a model's size, its expected cost, and exactly what a client would learn."""
    forest = open_model(model, reading=reading, **loading)
    plan = compile_plan(forest, circuit)
    figures = plan.figures()
    sections = (
        _section("The model, which stays on the server", _size(forest, figures)),
        _section("A query", _cost(plan, figures)),
        _section(
            "A client learns its scores, how long they took, and this manifest",
            _published(plan.layout.manifest),
        ),
    )
    print("\n\n".join(sections))
