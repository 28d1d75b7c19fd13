"""The paper's circuits on small rings with no security at all, and random forests to run on them."""

import numpy as np

from silentwood.circuits.paper.plan import PaperPlan
from silentwood.circuits.paper.variants import VARIANTS
from silentwood.fhe.parameters import Parameters, ntt_primes
from silentwood.forest.model import LEAF, Forest, Tree
from silentwood.forest.schema import Feature, Schema

CIRCUITS = list(VARIANTS)
BLIND = [name for name, variant in VARIANTS.items() if variant.blind]


def insecure_parameters(circuit, degree=256):
    return [
        Parameters(f"insecure_{real.name}", degree, real.plain_modulus, ntt_primes(degree, len(real.primes)))
        for real in VARIANTS[circuit].parameters
    ]


def small_plan(forest, circuit="paper", degree=256):
    return PaperPlan(forest, circuit, insecure_parameters(circuit, degree))


def tree_of(shape):
    """From nested (feature, cuts, left, right), in which a leaf is a list of values."""
    nodes = [shape]
    left = []
    for node in nodes:
        left.append(len(nodes))
        nodes += node[2:] if isinstance(node, tuple) else []
    width = len(nodes[-1])
    return Tree(
        feature=np.array([node[0] if isinstance(node, tuple) else LEAF for node in nodes], np.int32),
        left=np.array(left, np.int32),
        right=np.array(left, np.int32) + 1,
        cuts=[node[1] if isinstance(node, tuple) else () for node in nodes],
        values=np.array([[0.0] * width if isinstance(node, tuple) else node for node in nodes], np.float64),
    )


def forest_of(shapes, features=2, bits=32):
    trees = tuple(map(tree_of, shapes))
    outputs = trees[0].values.shape[1] if trees else 1
    published = tuple(Feature(f"x{index}", index) for index in range(features))
    return Forest(Schema(published, features, False, outputs, bits=bits), trees, np.full(outputs, 0.25))


def random_forest(seed=0, trees=3, depth=3, features=2, bits=32, outputs=1, pool=6):
    """Complete trees with one to three cuts a node from a pool, and rows on and just above those cuts."""
    random = np.random.default_rng(seed)
    top = (1 << bits) - 1
    cuts = np.unique([0, 1, top - 1, top, *random.integers(top, size=pool)])

    def shape(depth):
        if depth == 0:
            return random.normal(size=outputs).tolist()
        chosen = sorted(random.choice(cuts, random.integers(1, 4), replace=False).tolist())
        return int(random.integers(features)), tuple(chosen), shape(depth - 1), shape(depth - 1)

    forest = forest_of([shape(depth) for _ in range(trees)], features, bits)
    return forest, random.choice([*cuts, *cuts[:-1] + 1], (16, features)).astype(np.uint32)
