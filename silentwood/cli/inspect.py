"""`silentwood inspect`: what a model would cost to serve, and all that its clients would learn.

With `--server` it is such a client, and imports nothing that only a server needs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from silentwood.circuits.manifest import SHORT, Manifest
from silentwood.circuits.registry import CIRCUITS, compile_bulk
from silentwood.cli.estimates import Machine, resident_bytes
from silentwood.cli.options.connection import connects
from silentwood.cli.options.model import ModelOptions, open_model, reads_model
from silentwood.cli.options.rows import note, reads_rows
from silentwood.errors import InputError, ModelError
from silentwood.forest.formulas.printing import input_lines, output_lines
from silentwood.forest.model import LEAF, Forest
from silentwood.forest.schema import Feature, Schema
from silentwood.parties.terms import BatchSize, Terms, basic_offers, offers_digest
from silentwood.rows.options import ReadOptions
from silentwood.text import terminal_safe
from silentwood.transport.client.costs import break_even
from silentwood.transport.client.remote import ConnectOptions, connect

if TYPE_CHECKING:
    from silentwood.parties.server.offers import Offers

# The terms of each size, the larger first, or why it is not on offer.
BatchTerms = dict[BatchSize, Terms | str]
Lines = Iterator[tuple[str, object]]
Figures = dict[str, int]

_TITLES: dict[BatchSize, str] = {"full": "A batch", "short": "A short batch"}
# Beyond these, in seconds, a row or a batch is called slow.
SLOW_ROW = 5.0
SLOW_BATCH = 1800.0
# Planning a model of this many nodes is a wait worth a word.
_LARGE = 50_000
# A batch of over twice that many is judged by about this many.
_SAMPLE = 20_000


def _size(forest: Forest, figures: Figures) -> Lines:
    yield "trees", len(forest.trees)
    yield "splits", sum(int((tree.feature != LEAF).sum()) for tree in forest.trees)
    yield "distinct comparisons", figures["comparisons"]
    yield "paths", f"{figures['paths']}, of which {figures['shared_paths']} repeat another"


def _traffic(terms: Terms) -> Lines:
    each = f", or {terms.query_bytes / terms.layout.rows / 1e3:.1f} kB a row" if terms.batch else ""
    if terms.layout.manifest.schema.decides:
        yield "round trips", len(terms.layout.rounds)
    yield "bytes", f"{terms.query_bytes / 1e6:.2f} MB{each}"
    yield "evaluation keys", f"{sum(terms.sizes['keys']) / 1e6:.1f} MB, sent once"


def _query(terms: Terms, figures: Figures | None) -> Lines:
    yield from _traffic(terms)
    if figures is not None:
        if not terms.batch:
            yield "rotations", figures["rotations"]
        yield "multiplications", figures["multiplications"]
        yield "NTTs", f"{figures['transforms']}; the server's time is about proportional to this"


def _batch(single: Terms, batches: BatchTerms, size: BatchSize, figures: Figures | None = None) -> Lines:
    if isinstance(bulk := batches[size], str):
        yield "not on offer", bulk
        return
    from silentwood.circuits.bulk.layout import GROUP_TREES, RINGS, longest_path

    manifest, usable = bulk.layout.manifest, [each for each in batches.values() if isinstance(each, Terms)]
    fewest = break_even(bulk, [*usable, single], single)
    chosen = f"chosen unasked from {fewest} rows" if fewest else "chosen only if asked for"
    yield "rows", f"{bulk.layout.rows}; {chosen}"
    yield from _query(bulk, figures)
    if bulk is not usable[0]:
        yield "circuit", f"{manifest.circuit}, which tells no more than a full batch, and is as much work"
        return
    limits = {name: longest_path(ring, manifest.schema.bits) for name, (ring, _) in RINGS.items()}
    most = limits[manifest.circuit.removesuffix(SHORT)]
    least = 1 + max((limit for limit in limits.values() if limit < most), default=0)
    length = f"{least} to {most}" if least > 1 else f"at most {most}"
    yield "circuit", f"{manifest.circuit}, which tells that the longest path has {length} conditions"
    trees = manifest.blocks * GROUP_TREES
    count = f"{trees - GROUP_TREES + 1} to {trees}" if manifest.blocks > 1 else f"at most {trees}"
    yield "groups", f"{manifest.blocks}, which tells that the largest score has {count} trees"


def _feature(feature: Feature) -> str:
    if feature.categories is not None:
        return f"{feature.name}: one of {', '.join(map(repr, feature.categories))}"
    return feature.name if feature.low is None else f"{feature.name}: {feature.low!r} to {feature.high!r}"


def _features(schema: Schema) -> Lines:
    """A line for each column, which may be a feature and be read by formulas too. Then the derived ones."""
    plain = {feature.column: feature for feature in schema.features if not feature.formula}
    texts: dict[int, list[str]] = {}
    for each in schema.inputs:
        texts.setdefault(each.column, []).extend(map(repr, each.categories or ()))
    for given in schema.given.features:
        line = _feature(plain[given.column]) if given.column in plain else given.name
        if given.column in texts:
            line += "; also read by formulas" if given.column in plain else ": read by formulas"
            line += f", with the texts {', '.join(texts[given.column])}" if texts[given.column] else ""
        yield f"  column {given.column + 1}", line
    yield from (("  derived", _feature(feature)) for feature in schema.features if feature.formula)


def _scores(manifest: Manifest) -> Lines:
    schema = manifest.schema
    yield (
        "fixed-point scale",
        f"2^{manifest.scale_bits}; each leaf is rounded to {2.0**-manifest.scale_bits:.1e}",
    )
    yield "scores", schema.outputs
    yield "link", schema.link + (f", scaled by {schema.link_scale!r}" if schema.link_scale != 1 else "")
    if schema.classes is not None:
        yield "classes", ", ".join(map(repr, schema.classes))


def _decision(schema: Schema) -> Lines:
    hidden = "a score for each label" if schema.link == "winner" else "one score"
    yield "answers", f"only decisions, from {hidden}; no score, link, scale or edge is published"
    yield "labels", ", ".join(map(repr, schema.classes or ()))


def _published(manifest: Manifest) -> Lines:
    schema = manifest.schema
    yield "circuit", manifest.circuit
    told = "LightGBM" if schema.rounds_integers else "one that compares in float64"
    yield "bit width", f"64, which tells that the model is {told}" if schema.bits == 64 else schema.bits
    yield "blocks", manifest.blocks
    if manifest.repetition:
        yield "repetition", f"{manifest.repetition}, from the most thresholds on one feature"
    yield from _decision(schema) if schema.decides else _scores(manifest)
    matched = "name" if schema.named else "position"
    yield "features", f"{len(schema.given.features)} of {schema.columns} columns, matched by {matched}"
    yield from _features(schema)
    for title, lines in [
        ("before it encrypts", input_lines(schema)),
        ("from its scores", output_lines(schema)),
    ]:
        if lines:
            yield "formulas", f"which a client computes {title}"
            yield from (("", line) for line in lines)


def _digests(digest: str, basic: str) -> Lines:
    yield "digest", digest
    if basic != digest:
        yield "digest for 0.2", basic
        yield "", "pin this one while any client or replica is of release 0.2; it leaves out short batches"


def _names(mark: str, revision: str) -> Lines:
    yield "mark", f"{mark}, which changes with the model" if mark else "none"
    if revision:
        yield "revision", revision


def _show(title: str, *parts: Iterable[tuple[str, object]]) -> None:
    """A section appears as soon as it is known, since the next may take long."""
    lines = [f"  {name:<22}{terminal_safe(str(value))}" for part in parts for name, value in part]
    print("\n".join([title, *lines, ""]), flush=True)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def _expected(machine: Machine, terms: Terms, figures: Figures, memory: int) -> tuple[str, str]:
    """The only figures that are measured, and so differ from run to run. A slow one is told at once."""
    name, seconds = "a batch" if terms.batch else "a row", machine.seconds(terms, figures)
    if seconds > (SLOW_BATCH if terms.batch else SLOW_ROW):
        note(
            f"this model will be slow, at about {_rounded(seconds)} s {name}; fewer or shallower trees are "
            "cheaper, and `silentwood cluster` may help"
        )
    text = (
        f"about {_rounded(seconds)} s, with {_rounded(machine.server_seconds(terms, figures))} s of the "
        f"server's CPU and {_rounded(memory / 1e9)} GB of its memory"
    )
    if terms.batch:
        text += f", and {_rounded((sum(terms.sizes['query']) + figures['disk_bytes']) / 1e9)} GB of disk"
    return name, text


def _sampled(forest: Forest, nodes: int) -> Figures:
    """A batch's figures from some of the trees. The work errs high, as more trees share more comparisons."""
    from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES

    trees = forest.trees[:: -(-nodes // _SAMPLE)]
    note(f"a batch's work is estimated from {len(trees)} of the {len(forest.trees)} trees")
    figures = compile_bulk(replace(forest, trees=trees), BULK_MEMORY_BYTES, BULK_DISK_BYTES).figures()
    scale = nodes / sum(len(tree.feature) for tree in trees)
    figures |= {name: round(figures[name] * scale) for name in ("transforms", "multiplications")}
    disk = min(BULK_DISK_BYTES, round(figures["disk_bytes"] * scale))
    return figures | {"memory_bytes": BULK_MEMORY_BYTES, "thread_bytes": 0, "disk_bytes": disk}


def _offered(offers: "Offers") -> BatchTerms:
    return {**offers.not_offered, **{size: offer.terms for size, offer in offers.batches.items()}}


def _inspect_model(forest: Forest, circuit: str, revision: str, bulk: bool) -> None:
    from silentwood.parties.server.mark import mark_of
    from silentwood.parties.server.offers import Offering, Offers

    if (nodes := sum(len(tree.feature) for tree in forest.trees)) > _LARGE:
        note(f"planning the queries of {nodes:,} nodes, which may take minutes")
    offering = Offering(circuit=circuit, revision=revision, no_bulk="" if bulk else "--no-bulk was given")
    wide = forest.wide if circuit == "packed" else None
    offers = Offers(wide or forest, offering)
    single, row, resident = offers.row.terms, offers.row.plan().figures(), resident_bytes()
    _show("The model, which stays on the server", _size(forest, row))
    _show("A query", _query(single, row))
    machine = Machine.measure()
    memory = resident + machine.memory_bytes(single, row)
    expected = [_expected(machine, single, row, memory)]
    batches = _offered(offers)
    for size, title in _TITLES.items():
        if (offer := offers.batches.get(size)) is None or offer is not offers.bulk:
            _show(title, _batch(single, batches, size))
            continue
        try:
            batch = offer.plan().figures() if nodes <= 2 * _LARGE else _sampled(wide or forest, nodes)
        except ModelError as error:
            _show(title, [("would be refused", error)], _batch(single, batches, size))
        else:
            _show(title, _batch(single, batches, size, batch))
            memory += machine.memory_bytes(offer.terms, batch)
            expected.append(_expected(machine, offer.terms, batch, memory))
    answers = "decisions" if forest.schema.decides else "scores"
    _show(
        f"A client learns its {answers}, how long they took, which offers there are, and this manifest",
        _digests(offers.digest, offers.basic_digest),
        _names(mark_of(forest).hex(), revision),
        _published(single.layout.manifest),
    )
    if wide:
        narrow = Offers(forest, offering)
        terms = narrow.row.terms
        _show(
            "A query at 32 bits, which rounds values to float32: for release 0.1 and `predict --bits 32`",
            _query(terms, narrow.row.plan().figures()),
            [("blocks", terms.layout.manifest.blocks)],
            _digests(narrow.digest, narrow.basic_digest),
        )
        for size, title in _TITLES.items():
            _show(f"{title} at 32 bits", _batch(terms, _offered(narrow), size))
    threads = f"{machine.threads} thread{'s' * (machine.threads > 1)}"
    _show(f"Expected on this machine's CPU, with {threads}", expected)


def _inspect_server(server: str, connecting: ConnectOptions) -> None:
    with connect(server, **connecting) as remote:
        client = remote._client
    single = client.terms
    batches = {size: client.batches.get(size) or client.why_no(size) for size in _TITLES}
    basic = basic_offers([single, *client.batches.values()], client.budget)
    budget = f"yes; a batch spends {client.batch_rows} of it" if client.bulk else "yes"
    if client.budget:
        budget = f"{client.budget} rows in a window; a batch tells the server its count, and spends only that"
    _show(
        f"The server at {server}",
        _digests(client.digest, offers_digest([terms.digest for terms in basic])),
        _names(client.mark, single.message.revision),
        [("budget", budget)] if client.budgeted else [],
    )
    _show("A query", _traffic(single))
    for size, title in _TITLES.items():
        _show(title, _batch(single, batches, size))
    _show("Its manifest", _published(single.layout.manifest))
    if single.layout.manifest.schema.bits == 64:
        note("the server also offers 32 bits, with a digest of their own: add --bits 32 to see them")


@partial(connects, without=("bits", "keys", "timeout"))
@reads_rows
@reads_model
def command(
    model: Annotated[
        list[Path] | None, typer.Argument(metavar="MODEL...", help="The model's files, as for `serve`.")
    ] = None,
    *,
    server: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Ask a server instead. Exits with 1 if it fails.")
    ] = None,
    timeout: Annotated[float, typer.Option(metavar="SECONDS", help="How long the server may take.")] = 20.0,
    circuit: Annotated[str, typer.Option(metavar="NAME", help=f"One of {', '.join(CIRCUITS)}.")] = "packed",
    revision: Annotated[
        str, typer.Option(metavar="LABEL", help="As for `serve`; the digest covers it.")
    ] = "",
    bulk: Annotated[bool, typer.Option(help="As for `serve`; the digest covers it.")] = True,
    loading: ModelOptions,
    reading: ReadOptions,
    connecting: ConnectOptions,
) -> None:
    """Show a model's size, its expected cost and what a client would learn; or what a server offers."""
    if model and server is None:
        _inspect_model(open_model(model, reading=reading, **loading), circuit, revision, bulk)
    elif server is not None and not model:
        _inspect_server(server, {**connecting, "timeout": timeout, "bits": loading["bits"]})
    else:
        raise InputError("give either a model file or --server HOST:PORT")
