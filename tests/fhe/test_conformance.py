import pytest

from silentwood.fhe.backends.clear import ClearBackend
from silentwood.fhe.backends.registry import open_backend
from support.conformance import Conformance
from support.rings import INSECURE_RINGS


class TestClear(Conformance):
    @pytest.fixture(scope="class")
    @classmethod
    def backend(cls):
        return ClearBackend()


class TestSeal(Conformance):
    @pytest.fixture(scope="class")
    @classmethod
    def backend(cls):
        return open_backend("seal")


class TestNumba(Conformance):
    @pytest.fixture(scope="class")
    @classmethod
    def backend(cls):
        return open_backend("numba", threads=3)


class TestNumbaOnASmallRing(Conformance):
    rings = INSECURE_RINGS

    @pytest.fixture(scope="class")
    @classmethod
    def backend(cls):
        return open_backend("numba", threads=1)
