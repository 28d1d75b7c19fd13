import pytest

from support import quick


@pytest.fixture
def small_keys(monkeypatch):
    quick.shrink_keys(monkeypatch)
