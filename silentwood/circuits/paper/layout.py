"""The client's side of the paper's circuits. All of it follows from the manifest."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from silentwood.circuits.bcc import TRUE_PATHS
from silentwood.circuits.circuit import ScoringLayout
from silentwood.circuits.manifest import Manifest
from silentwood.circuits.paper.lanes import Lanes, repetition_for
from silentwood.circuits.paper.rotations import Rotator
from silentwood.circuits.paper.variants import (
    LEAF_LEVEL,
    MAX_LAYERS,
    SHUFFLE_LEVEL,
    SUM_PATH_LEVELS,
    VARIANTS,
    multiply_path_levels,
)
from silentwood.circuits.scores import from_fixed
from silentwood.errors import InputError, MalformedError
from silentwood.fhe.interfaces import Values
from silentwood.fhe.parameters import SWAP, KeyPlan, Parameters
from silentwood.forest.order_keys import OrderKeys


class PaperLayout(ScoringLayout):
    """`parameters`, a set for each round, is for tests, which shrink the ring but keep as many primes."""

    def __init__(self, manifest: Manifest, parameters: Sequence[Parameters] | None = None) -> None:
        variant, schema = VARIANTS[manifest.circuit], manifest.schema
        if schema.bits == 64:
            raise MalformedError(f"the {manifest.circuit} circuit cannot have 64 bits")
        parameters = parameters or variant.parameters
        degree, features = parameters[0].degree, len(schema.features)
        if manifest.repetition != repetition_for(manifest.repetition, features, schema.bits, degree):
            raise MalformedError(
                f"the manifest's repetition of {manifest.repetition} does not fit its features"
            )
        if variant.blind != (manifest.blocks > 0):
            raise MalformedError(f"the {manifest.circuit} circuit cannot have {manifest.blocks} blocks")
        self.manifest = manifest
        self.lanes = Lanes(degree, schema.bits, features, manifest.repetition, variant.compressed)
        # The baseline's keys are ten times the size, so it does without those for the other direction.
        self.rotator = Rotator(degree // 2, signed=variant.blind)
        self.key_plans = self._blind_keys(*parameters) if variant.blind else self._baseline_keys(*parameters)
        self.queries = self.lanes.groups * self.lanes.group_ciphertexts
        self.challenges = manifest.blocks
        self.results = schema.outputs

    def _extracting(self, level: int) -> list[tuple[int, int]]:
        steps = [*self.lanes.folding_steps, *self.rotator.steps(unit=self.lanes.bits), SWAP]
        return [(step, level) for step in steps]

    def _blind_keys(self, paths: Parameters, scores: Parameters) -> tuple[KeyPlan, ...]:
        levels = SUM_PATH_LEVELS
        # In ascending order of level, so that a step which several stages use keeps the highest.
        rotations = {
            **dict.fromkeys(self.rotator.steps(), SHUFFLE_LEVEL),
            **dict(self._extracting(levels.extract)),
            **dict.fromkeys(self.lanes.spreading_steps, levels.match),
        }
        first = KeyPlan(paths, SHUFFLE_LEVEL, levels.products[0], tuple(rotations.items()))
        return first, KeyPlan(scores, scores.top)

    def _baseline_keys(self, parameters: Parameters) -> tuple[KeyPlan, ...]:
        """For the deepest trees allowed, so that the keys do not tell the depth."""
        levels = multiply_path_levels(MAX_LAYERS)
        return (KeyPlan(parameters, LEAF_LEVEL, levels.products[0], tuple(self._extracting(levels.extract))),)

    def encode(self, row: OrderKeys) -> list[Values]:
        keys, lanes = np.asarray(row, dtype=np.int64), self.lanes
        if keys.shape != (lanes.features,) or (keys >> lanes.bits).any():
            raise InputError(f"a row must be {lanes.features} keys of {lanes.bits} bits")
        return lanes.encode(keys)

    def convert(self, challenge: Values) -> Values:
        return TRUE_PATHS.apply(challenge)

    def decode(self, results: Sequence[int]) -> NDArray[np.float64]:
        return from_fixed(results, self.manifest.scale_bits, self.key_plans[-1].parameters.plain_modulus)
