from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--real-files", type=Path, help="a folder with data/ and models/ for the real-file tests"
    )
    parser.addoption(
        "--every-row", action="store_true", help="check all the benchmarks' test rows, not 200 of each"
    )
    parser.addoption("--releases", type=Path, help="a folder with VERSION/source and VERSION/installed")
    parser.addoption("--client", type=Path, help="a virtual environment that holds a client alone")


def real_files(request, name):
    folder = request.config.getoption("--real-files")
    if folder is None:
        pytest.skip("needs --real-files=FOLDER")
    return (folder / name).resolve(strict=True)


@pytest.fixture(scope="session")
def data_folder(request):
    return real_files(request, "data")


@pytest.fixture(scope="session")
def models_folder(request):
    return real_files(request, "models")
