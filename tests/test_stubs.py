"""The generated stubs. `make lint` also generates them afresh, which needs a package index."""

import tomllib
from pathlib import Path

import pytest

from silentwood.protos.generate import FOLDER, origin


@pytest.mark.parametrize("name", ["silentwood_pb2.py", "silentwood_pb2.pyi", "silentwood_pb2_grpc.py"])
def test_the_stubs_are_current_and_from_the_oldest_protobuf_that_is_accepted(name):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    (oldest,) = (line.partition(".")[2] for line in project["dependencies"] if line.startswith("protobuf>="))
    assert (FOLDER / name).read_text().startswith(origin(oldest))
