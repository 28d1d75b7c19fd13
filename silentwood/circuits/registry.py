"""Circuits by name. Each is imported only when it is chosen."""

from silentwood.circuits.circuit import Layout, Plan
from silentwood.circuits.manifest import Manifest
from silentwood.errors import InputError, MalformedError
from silentwood.forest.model import Forest

CIRCUITS = ("packed", "paper", "baseline", "baseline+b", "baseline+b+k")
BULK_CIRCUITS = ("bulk", "bulk-deep")


def compile_plan(forest: Forest, circuit: str = "packed") -> Plan:
    """Compile a forest. Raises `ModelError` if the circuit cannot hold it."""
    if circuit not in CIRCUITS:
        raise InputError(f"there is no circuit {circuit!r}: choose one of {', '.join(CIRCUITS)}")
    if circuit == "packed":
        from silentwood.circuits.packed.plan import PackedPlan

        return PackedPlan(forest)
    from silentwood.circuits.paper.plan import PaperPlan

    return PaperPlan(forest, circuit)


def describe_bulk(forest: Forest, memory_bytes: int | None = None) -> Manifest:
    """The manifest of the forest in bulk, with nothing planned. A `ModelError` says why there is none."""
    from silentwood.circuits.bulk.plan import describe

    return describe(forest, memory_bytes)


def compile_bulk(forest: Forest, memory_bytes: int, disk_bytes: int) -> Plan:
    """Compile a forest for batches that keep within these bounds. Raises `ModelError` if none could."""
    from silentwood.circuits.bulk.plan import BulkPlan

    return BulkPlan(forest, memory_bytes, disk_bytes)


def layout_for(manifest: Manifest) -> Layout:
    """The client's view of the circuit that a manifest names."""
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
