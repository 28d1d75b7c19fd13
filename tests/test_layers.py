"""Imports run one way, the two sides stay apart, and one folder holds all that touches a secret key."""

import ast
import tomllib
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = ("silentwood", "parties", "protos", "simulations", "transport")

SHARED = {path.stem for path in (ROOT / "silentwood").glob("[a-z]*.py")}
CORE = {"forest", "fhe", "circuits"}
MAY_IMPORT = {
    "forest": set(),
    "fhe": set(),
    "rows": {"forest"},
    "circuits": CORE,
    "importers": {"forest"},
    "training": {"forest", "importers"},
    "api": {"forest", "importers", "training", "rows", "circuits"},
    "protos": set(),
    "parties": {*CORE, "rows", "protos"},
    "transport": {*CORE, "rows", "protos", "parties"},
    "simulations": {*CORE, "importers", "training", "rows", "api", "parties", "transport"},
}
OUTSIDE = {
    "grpc": ("protos", "transport"),
    "google": ("protos", "parties", "transport"),
    "tenseal": ("fhe.client", "fhe.sealio", "fhe.backends.seal", "simulations.units"),
}
CLIENT = ("fhe.client", "parties.client", "transport.client", "cli.predict")
SERVER = ("fhe.backends", "parties.server", "transport.server", "cli.serve")
# All of SEAL that makes, holds or uses a secret key.
SECRET = {"KeyGenerator", "SecretKey", "secret_key", "set_secret_key", "Decryptor"}


@cache
def modules():
    """The syntax of each module, by its name under `silentwood`."""
    found = {}
    for path in (path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        name = ".".join(part for part in parts if part not in ("silentwood", "__init__"))
        found[name] = ast.parse(path.read_bytes())
    return found


def within(name, places):
    return any(f"{name}.".startswith(f"{place}.") for place in places)


def run_on_import(node):
    for child in ast.iter_child_nodes(node):
        typing = isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"
        if not typing and not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef):
            yield child
            yield from run_on_import(child)


@cache
def imports(module, walk=ast.walk):
    names = set()
    for node in walk(modules()[module]):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import, which would hide from these tests"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def ours(names):
    return {name.removeprefix("silentwood.") for name in names if name.startswith("silentwood.")}


def loaded_with(places):
    """Each module that loads with those in `places`, its packages included, and the one that brings it."""
    bringers = {module: None for module in modules() if within(module, places)}
    waiting = list(bringers)
    while waiting:
        module = waiting.pop()
        for name in [module, *ours(imports(module, run_on_import))]:
            parts = name.split(".")
            for reached in (".".join(parts[:count]) for count in range(len(parts) + 1)):
                if reached in modules() and reached not in bringers:
                    bringers[reached] = module
                    waiting.append(reached)
    return bringers


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_what_is_below_it(layer):
    members = [module for module in modules() if within(module, [layer])]
    assert members
    for module in members:
        assert not [
            name for name in ours(imports(module)) if not within(name, {layer, *SHARED, *MAY_IMPORT[layer]})
        ]


def test_circuits_and_clients_see_a_model_only_in_its_one_form():
    loaded = loaded_with(["circuits", *(place for place in CLIENT if not within(place, ["cli"]))])
    assert "forest.schema" in loaded
    assert not {name: bringer for name, bringer in loaded.items() if within(name, ["importers", "training"])}


@pytest.mark.parametrize("library", OUTSIDE)
def test_a_library_stays_in_its_place(library):
    users = [module for module in modules() if any(within(name, [library]) for name in imports(module))]
    assert users
    assert not [module for module in users if not within(module, OUTSIDE[library])]


def test_only_the_clients_folder_touches_a_secret_key():
    def touches(tree):
        fields = ("attr", "id", "name")
        return any(getattr(node, field, None) in SECRET for node in ast.walk(tree) for field in fields)

    touching = {module for module, tree in modules().items() if touches(tree)}
    assert "fhe.client.keyring" in touching
    # That one makes a key only to time SEAL's rotation, and encrypts nothing but zero under it.
    assert {module for module in touching if not within(module, ["fhe.client"])} == {"simulations.units"}


@pytest.mark.parametrize(("side", "other"), [(CLIENT, SERVER), (SERVER, CLIENT)], ids=["client", "server"])
def test_neither_side_imports_the_other(side, other):
    for module in modules():
        if within(module, side):
            assert not [name for name in ours(imports(module)) if within(name, other)], module
    # A client loads a circuit's layout once a manifest names it, and a server loads the whole circuit.
    circuits = [m for m in modules() if within(m, ["circuits"]) and (side is SERVER or m.endswith(".layout"))]
    # The command line names every command, and each loads its side only when it is run.
    loaded = loaded_with([*(place for place in side if not within(place, ["cli"])), *circuits])
    assert "fhe.codec" in loaded
    assert not {module: bringer for module, bringer in loaded.items() if within(module, other)}


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {f"silentwood.{module}".rpartition(".")[0] for module in modules()} == set(listed)
