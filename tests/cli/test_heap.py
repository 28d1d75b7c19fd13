"""The threads of `predict` share one heap, so that a long job takes no more memory than a short one."""

import platform
import subprocess
import sys

import pytest

COUNT_HEAPS = """
import contextlib, ctypes, threading
from silentwood.cli import main

with contextlib.suppress(SystemExit):
    main()
threading.Thread(target=bytearray, args=[10_000]).start()
ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc counts its heaps")
def test_predict_has_one_heap():
    stats = subprocess.run([sys.executable, "-c", COUNT_HEAPS, "predict"], capture_output=True, check=True)
    assert stats.stderr.count(b"Arena ") == 1
