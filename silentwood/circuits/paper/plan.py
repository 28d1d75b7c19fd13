"""A forest compiled for one of the paper's circuits. A plan exists only if a dry run leaves room to flood."""

import math
from collections.abc import Sequence

from silentwood.circuits.circuit import Plan, Program
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.paper.comparisons import Passes, most_on_one_feature
from silentwood.circuits.paper.lanes import repetition_for
from silentwood.circuits.paper.layout import PaperLayout
from silentwood.circuits.paper.multiply_path import MultiplyPathProgram, MultiplyPaths
from silentwood.circuits.paper.sum_path import SumPathProgram, SumPaths, WorstSumProgram
from silentwood.circuits.paper.variants import VARIANTS
from silentwood.circuits.rehearsal import rehearse
from silentwood.circuits.scores import choose_scale
from silentwood.errors import ModelError
from silentwood.fhe.backends.noise import FLOODING_BUDGET, EstimatingBackend
from silentwood.fhe.interfaces import Backend
from silentwood.fhe.parameters import Parameters
from silentwood.forest.model import Forest


class PaperPlan(Plan):
    """`budget` is the least estimated noise budget before a release. `parameters` is as in `PaperLayout`."""

    layout: PaperLayout

    def __init__(
        self, forest: Forest, circuit: str = "paper", parameters: Sequence[Parameters] | None = None
    ) -> None:
        variant, schema = VARIANTS[circuit], forest.schema
        if schema.bits == 64:
            raise ModelError(f"the {circuit} circuit compares 16 or 32 bits: only the packed one compares 64")
        parameters = parameters or variant.parameters
        degree = parameters[0].degree
        scale_bits = choose_scale(forest, parameters[-1].plain_modulus)
        self._forest = compiled = (
            SumPaths(forest, scale_bits, degree, variant.clustered)
            if variant.blind
            else MultiplyPaths(forest, scale_bits)
        )
        blocks = len(compiled.blocks) if isinstance(compiled, SumPaths) else 0
        cuts = most_on_one_feature(compiled.comparisons)
        repetition = repetition_for(cuts, len(schema.features), schema.bits, degree)
        self.layout = PaperLayout(Manifest(schema, circuit, scale_bits, blocks, repetition), parameters)
        self._placement = Passes(compiled.comparisons, self.layout.lanes)
        self.budget, self._counts = rehearse(self._program(EstimatingBackend(), WorstSumProgram))
        if isinstance(compiled, MultiplyPaths):
            # Trees that test only for missing values can have the very same noise. A sum of n such terms is
            # up to √n times what the estimate takes it for.
            self.budget -= math.log2(max(1, compiled.figures["paths"])) / 2
        if self.budget < FLOODING_BUDGET:
            raise ModelError(
                f"the {circuit} circuit would leave a noise budget of {self.budget:.0f} bits where flooding "
                f"needs {FLOODING_BUDGET}: choose the packed circuit, or train fewer or shallower trees"
            )

    def _program(self, backend: Backend, blind: type[SumPathProgram]) -> Program:
        if isinstance(self._forest, SumPaths):
            return blind(self.layout, self._forest, self._placement, backend)
        return MultiplyPathProgram(self.layout, self._forest, self._placement, backend)

    def bind(self, backend: Backend) -> Program:
        return self._program(backend, SumPathProgram)

    def figures(self) -> dict[str, int]:
        """Rotations are counted in key switches, for a typical shuffle: most offsets take several."""
        work = ("rotations", "multiplications", "plaintext_products", "transforms")
        return {
            "comparisons": len(self._forest.comparisons),
            **self._forest.figures,
            "blocks": self.layout.manifest.blocks,
            "passes": len(set(self._placement.passes)),
            **{name: self._counts[name] for name in work},
            "noise_budget": int(self.budget),
        }
