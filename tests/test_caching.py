"""Kernels compile where Numba has nowhere to cache them."""

from silentwood import caching
from silentwood.fhe.backends.rns.cpu.compiling import compiled


def test_a_kernel_that_cannot_be_cached_still_compiles_and_says_so(caplog):
    # Code with no file has no cache folder, as code in a read-only container has none.
    homeless = eval(compile("lambda x: x + 1", "<nowhere>", "eval"))
    caching._warn_once.cache_clear()
    assert compiled("int64(int64)")(homeless)(1) == 2
    assert "set NUMBA_CACHE_DIR" in caplog.text
    assert caching.cacheable(caching.cacheable)
