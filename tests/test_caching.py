"""A stored kernel is used for as long as all that it is built from is the same, and no longer."""

import importlib
import shutil
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
from numba.core import caching as numbas
from numba.core import config, serialize
from numba.misc import appdirs

from silentwood import caching

KERNEL = """
from silentwood.fhe.backends.rns.cpu.compiling import compiled
from upgraded.inner import piece

@compiled("int64(int64)")
def kernel(x):
    return piece.add(x)
"""
PIECE = """
from numba import njit
from ..constants import STEP

@njit
def add(x):
    return x + STEP
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A kernel whose constant lies two imports away, in another folder. `start()` imports it afresh."""
    root = tmp_path / "upgraded"
    (root / "inner").mkdir(parents=True)
    files = {"__init__": "", "constants": "STEP = 1", "inner/__init__": "", "inner/piece": PIECE}
    for name, text in {**files, "inner/kernel": KERNEL}.items():
        (root / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(appdirs, "AppDirs", lambda *_, **__: SimpleNamespace(user_cache_dir=root / "home"))
    monkeypatch.setattr(caching, "unstored", [])

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] == root.name]:
            del sys.modules[name]
        for remembered in (caching._stamp, caching._read, caching._say, caching._adapted):
            remembered.cache_clear()

    def start():
        forget()
        return importlib.import_module("upgraded.inner.kernel").kernel

    yield SimpleNamespace(root=root, start=start, beside=root / "inner" / "__pycache__")
    forget()


def outcome(kernel):
    return kernel(1), "read" if kernel.stats.cache_hits else "compiled"


def test_a_change_to_anything_that_a_kernel_imports_compiles_it_again(package, caplog):
    caplog.set_level("INFO", "silentwood")
    assert outcome(package.start()) == (2, "compiled")
    (package.root / "unrelated.py").write_text("")
    assert outcome(package.start()) == (2, "read")
    (package.root / "constants.py").write_text("STEP = 5")
    assert outcome(package.start()) == (6, "compiled")
    assert [record.event for record in caplog.records] == ["compiling"] * 2


def test_a_damaged_file_is_compiled_again(package):
    package.start()
    (stored,) = package.beside.iterdir()
    stored.write_bytes(stored.read_bytes()[:-1])
    assert outcome(package.start()) == (2, "compiled")
    assert outcome(package.start()) == (2, "read")


def test_kernels_are_read_where_nothing_can_be_written(package, monkeypatch):
    package.start()
    # The first choice of folder cannot be made, and nothing is saved anywhere.
    monkeypatch.setattr(config, "CACHE_DIR", str(package.root / "constants.py"))
    monkeypatch.setattr(caching, "replacing", None)
    assert outcome(package.start()) == (2, "read")


def test_a_kernel_that_cannot_be_stored_still_runs_and_says_so(package, caplog):
    package.beside.touch()
    package.start()
    assert outcome(package.start()) == (2, "read") and not caching.unstored
    shutil.rmtree(package.root / "home")
    (package.root / "home").touch()
    assert outcome(package.start()) == (2, "compiled") and caching.unstored
    assert "set NUMBA_CACHE_DIR" in caplog.text


def renamed_store(patch):
    """As if `_cache_file` were still there, but Numba went by another attribute."""
    start = numbas.Cache.__init__

    def init(self, function):
        start(self, function)
        self._files = self._cache_file

    patch.setattr(numbas.Cache, "__init__", init)
    patch.setattr(numbas.Cache, "_load_overload", lambda self, *_: None)
    patch.setattr(numbas.Cache, "_save_overload", lambda self, *_: self._files.save("key", "code"))


CHANGES = {
    "a module moves": lambda patch: patch.setitem(sys.modules, "numba.misc.appdirs", None),
    "a class moves": lambda patch: patch.delattr(numbas, "FunctionCache"),
    "a function moves": lambda patch: patch.delattr(serialize, "dumps"),
    "a method is renamed": lambda patch: [
        patch.delattr(kind, "save_overload") for kind in numbas.Cache.__mro__[:2]
    ],
    "a locator must do more": lambda patch: patch.delattr(caching._Nowhere, "get_source_stamp"),
    "the store is renamed": lambda patch: patch.setattr(numbas.Cache, "__init__", lambda *_: None),
    "the store is passed by": renamed_store,
    "the store is asked otherwise": lambda patch: patch.setattr(
        numbas.Cache, "_load_overload", lambda self, *given: self._cache_file.load(*given)
    ),
    "a key has no spelling": lambda patch: patch.setattr(numbas.Cache, "_index_key", lambda *_: object()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_numba_is_noticed_and_costs_only_time(change, package, caplog, monkeypatch):
    monkeypatch.chdir(package.root)
    CHANGES[change](monkeypatch)
    assert outcome(package.start()) == (2, "compiled") and caching.unstored
    (warning,) = (record for record in caplog.records if record.levelname == "WARNING")
    assert "does not work as SilentWood expects" in warning.message
    assert not list(package.root.rglob("*.nb?"))


def test_so_is_a_dispatcher_that_keeps_its_cache_elsewhere(package):
    dispatcher = SimpleNamespace(py_func=package.start().py_func)
    assert vars(caching.cached(dispatcher)).keys() == {"py_func"} and caching.unstored


def test_with_no_log_the_wait_is_explained_on_stderr(package, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(caching.logging.getLogger(), "handlers", [])
        patch.setattr(caching._logger, "handlers", [caching.logging.NullHandler()])
        package.start()
    assert capsys.readouterr().err.startswith("note: compiling kernels")


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("numba_cuda"), reason="needs the extra `cuda`")
def test_a_cuda_kernel_is_compiled_again_likewise(package, monkeypatch):
    """With NVIDIA's compiler and linker, and a stand-in for the card."""
    from silentwood.fhe.backends.rns.gpu.compiling import compile_kernel

    card = SimpleNamespace(compute_capability=(8, 0))
    monkeypatch.setattr("numba.cuda.dispatcher.get_current_device", lambda: card)
    monkeypatch.setattr("numba.cuda.cudadrv.devices.get_context", lambda: SimpleNamespace(device=card))
    monkeypatch.setattr("numba.cuda.dispatcher._Kernel.bind", lambda kernel: kernel._codelibrary.get_cubin())
    (package.root / "inner" / "kernel.py").write_text(
        "from upgraded.constants import STEP\ndef kernel(memory, at): memory[at] = STEP"
    )

    def built():
        dispatcher = compile_kernel(package.start())
        assert dispatcher.specialized and dispatcher.targetoptions["lto"] is False
        (kernel,) = dispatcher.overloads.values()
        return kernel._codelibrary.get_asm_str(), bool(dispatcher.stats.cache_hits)

    (package.root / "constants.py").write_text("STEP = 123456")
    first, read = built()
    assert "123456" in first and not read
    assert built() == (first, True)
    (package.root / "constants.py").write_text("STEP = 654321")
    assert "654321" in built()[0]
