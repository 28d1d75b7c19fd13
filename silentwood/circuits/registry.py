"""Circuits by name. Each is imported only when it is chosen."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from silentwood.circuits.circuit import Layout, Plan, ScoringLayout
from silentwood.circuits.manifest import Manifest
from silentwood.errors import InputError, MalformedError, ModelError
from silentwood.forest.model import Forest

if TYPE_CHECKING:
    from silentwood.circuits.bulk.plan import BulkPlan
    from silentwood.circuits.packed.plan import PackedPlan

CIRCUITS = ("packed", "paper", "baseline", "baseline+b", "baseline+b+k")
BULK_CIRCUITS = ("bulk", "bulk-deep", "bulk-short", "bulk-deep-short")


def compile_plan(forest: Forest, circuit: str = "packed") -> Plan:
    """Compile a forest. Raises `ModelError` if the circuit cannot hold it."""
    if circuit not in CIRCUITS:
        raise InputError(f"there is no circuit {circuit!r}: choose one of {', '.join(CIRCUITS)}")
    if circuit == "packed":
        from silentwood.circuits.packed.plan import PackedPlan

        return _planned(forest, PackedPlan)
    if forest.schema.decides:
        raise ModelError(f"the circuit {circuit} can only give scores; --labels-only and --bands need packed")
    from silentwood.circuits.paper.plan import PaperPlan

    return PaperPlan(forest, circuit)


def _planned(forest: Forest, plan_scores: "Callable[[Forest], PackedPlan | BulkPlan]") -> Plan:
    if not forest.schema.decides:
        return plan_scores(forest)
    from silentwood.circuits.decisions.plan import DecidingPlan, scoring_forest

    return DecidingPlan(forest, plan_scores(scoring_forest(forest)))


def describe_bulk(forest: Forest, memory_bytes: int | None = None, short: bool = False) -> Manifest:
    """The manifest of the forest in bulk, with nothing planned. A `ModelError` says why there is none."""
    from silentwood.circuits.bulk.plan import describe
    from silentwood.circuits.decisions.plan import scoring_forest

    scoring = scoring_forest(forest) if forest.schema.decides else forest
    return replace(describe(scoring, memory_bytes, short=short), schema=forest.schema)


def compile_bulk(forest: Forest, memory_bytes: int, disk_bytes: int, short: bool = False) -> Plan:
    """Compile a forest for batches that keep within these bounds. Raises `ModelError` if none could."""
    from silentwood.circuits.bulk.plan import BulkPlan

    return _planned(forest, lambda scoring: BulkPlan(scoring, memory_bytes, disk_bytes, short=short))


def layout_for(manifest: Manifest) -> Layout:
    """The client's view of the circuit that a manifest names."""
    if not manifest.schema.decides:
        return _scoring_layout(manifest)
    from silentwood.circuits.decisions.layout import DecidingLayout, scoring_schema

    if manifest.circuit not in ("packed", *BULK_CIRCUITS) or manifest.scale_bits or not manifest.blocks:
        raise MalformedError("the manifest has a decision, and a circuit that cannot make one")
    scoring = _scoring_layout(replace(manifest, schema=scoring_schema(manifest.schema)))
    return DecidingLayout(manifest.schema, scoring)


def _scoring_layout(manifest: Manifest) -> ScoringLayout:
    if manifest.circuit in BULK_CIRCUITS:
        from silentwood.circuits.bulk.layout import BulkLayout

        return BulkLayout(manifest)
    if manifest.circuit not in CIRCUITS:
        raise MalformedError("the manifest names a circuit that this release does not have")
    if manifest.circuit == "packed":
        from silentwood.circuits.packed.layout import PackedLayout

        return PackedLayout(manifest)
    from silentwood.circuits.paper.layout import PaperLayout

    return PaperLayout(manifest)
