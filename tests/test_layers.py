"""Imports run one way."""

import ast
import importlib
from pathlib import Path

import pytest

CORE = {"errors", "forest", "fhe", "circuits"}
MAY_IMPORT = {
    "forest": {"errors", "caching"},
    "fhe": {"errors", "caching"},
    "rows": {"errors", "forest"},
    "circuits": CORE,
    "protos": set(),
    "parties": {*CORE, "rows", "protos"},
    "transport": {*CORE, "rows", "protos", "parties"},
}
OUTSIDE = {"grpc": {"protos", "transport"}, "google": {"protos", "parties", "transport"}, "tenseal": {"fhe"}}


def imports(layer):
    for path in Path(importlib.import_module(f"silentwood.{layer}").__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path.name, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_what_is_below_it(layer):
    found = list(imports(layer))
    assert found
    for file, name in found:
        if name[0] == "silentwood":
            assert ".".join(name[1:2]) in {layer, *MAY_IMPORT[layer]}, f"{file} imports {'.'.join(name)}"
        assert layer in OUTSIDE.get(name[0], {layer}), f"{file} imports {name[0]}"
