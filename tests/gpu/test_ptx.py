"""What the simulator cannot see: the kernels as NVIDIA's compiler and assembler make them."""

import re
import subprocess
from importlib.metadata import files
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

pytestmark = pytest.mark.skipif(not find_spec("numba_cuda"), reason="needs the extra silentwood[cuda]")

# What every GPU from compute capability 7.5 gives a block.
REGISTERS, SHARED_BYTES, THREADS = 1 << 16, 48 << 10, 1024


@pytest.fixture(scope="module", params=[(8, 0), (9, 0)], ids=["sm_80", "sm_90"])
def compiled(request):
    """The architecture, and each kernel's PTX."""
    from numba import cuda

    from silentwood.fhe.backends.rns.gpu.card import KERNELS
    from silentwood.fhe.backends.rns.gpu.compiling import signature

    with pytest.MonkeyPatch.context() as patch:
        # Numba asks the current GPU what to compile a device function for.
        device = SimpleNamespace(compute_capability=request.param)
        patch.setattr("numba.cuda.dispatcher.get_current_device", lambda: device)
        texts = {
            each.__name__: cuda.compile_ptx(each, signature(each), cc=request.param)[0] for each in KERNELS
        }
    return "sm_{}{}".format(*request.param), texts


def test_the_arithmetic_is_signed_and_never_floating(compiled):
    for name, ptx in compiled[1].items():
        assert not re.findall(r"\S*\.b?f(?:16|32|64)\b", ptx), name
        assert "mul.hi.u64" not in ptx, name
        assert "mul.hi.s64" in ptx or name == "fill", name


def test_a_kernel_is_whole(compiled):
    """No call is left to link, and nothing lives in local memory."""
    for name, ptx in compiled[1].items():
        assert not re.findall(r"\bcall\b|\.extern|\.local", ptx), name


def test_transforms_go_through_shared_memory(compiled):
    for name in ("forward", "inverse"):
        assert all(word in compiled[1][name] for word in ("ld.shared", "st.shared", "bar.sync")), name


def test_a_kernel_assembles_with_no_spill_and_fits_a_block(compiled, tmp_path):
    from silentwood.fhe.backends.rns.gpu.card import Geometry

    ptxas = next(file.locate() for file in files("nvidia-cuda-nvcc-cu12") if file.stem == "ptxas")
    architecture, texts = compiled
    assert Geometry.threads <= THREADS
    for name, ptx in texts.items():
        (tmp_path / "kernel.ptx").write_text(ptx)
        command = [ptxas, "--verbose", f"--gpu-name={architecture}", "kernel.ptx"]
        report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
        assert re.findall(r"(\d+) bytes (?:stack frame|spill)", report) == ["0"] * 3, report
        assert int(re.search(r"(\d+) registers", report)[1]) * Geometry.threads <= REGISTERS, report
        shared = sum(map(int, re.findall(r"(\d+) bytes smem", report)))
        assert shared == (8 << Geometry.tile_bits if name in ("forward", "inverse") else 0) <= SHARED_BYTES
