"""The manifest: all that a client learns of a model besides its scores."""

from dataclasses import dataclass

from silentwood.forest.schema import Schema

# The end of the name of a circuit for short batches.
SHORT = "-short"


@dataclass(frozen=True)
class Manifest:
    """Message sizes, the query's layout and the set of evaluation keys follow from this alone.

    Scores travel as integers, multiplied by `2 ** scale_bits`. `blocks` counts the BCC blocks, or in
    bulk the groups of trees.
    `repetition` is published by the paper's circuits only, and is 0 otherwise. A model that decides keeps
    its scale to itself, and `scale_bits` is then 0.
    """

    schema: Schema
    circuit: str
    scale_bits: int
    blocks: int
    repetition: int = 0
