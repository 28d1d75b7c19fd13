"""`python -m silentwood.protos.generate [--check]` writes the stubs, or fails if they are out of date.

The generator ties its output to its own versions of protobuf and gRPC, which would force them on every
application that embeds us. The stubs need far less, so those ties are cut, and `.ci/check-versions` runs
the stubs at the lower bounds that pyproject.toml states.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parent

_TIES = re.compile(
    r"""
    ^from\ google.protobuf\ import\ runtime_version\ .*\n
    | ^_runtime_version.ValidateProtobufRuntimeVersion\(\n (?:\ .*\n)+ \)\n
    | ^import\ warnings\n
    | ^GRPC_GENERATED_VERSION (?s:.*?) \n(?=\n\nclass\ )
    # Registering a method saves a look-up in each call, and needs gRPC 1.64.
    | ,\s+_registered_method=True
    | ^\ +server.add_registered_method_handlers.*\n
    """,
    re.MULTILINE | re.VERBOSE,
)


def stubs() -> dict[str, str]:
    """The text of each generated file, by name."""
    with tempfile.TemporaryDirectory() as output:
        # The virtual path makes the stubs import each other by their installed names.
        command = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path=silentwood/protos={FOLDER}"]
        command += [f"--{kind}_out={output}" for kind in ("python", "pyi", "grpc_python")]
        subprocess.run([*command, "silentwood/protos/silentwood.proto"], check=True)
        return {path.name: _TIES.sub("", path.read_text()) for path in Path(output).rglob("*_pb2*")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing")
    check = parser.parse_args().check
    for name, text in stubs().items():
        path = FOLDER / name
        if not check:
            path.write_text(text)
        elif not path.exists() or path.read_text() != text:
            sys.exit(f"{name} is out of date: run python -m silentwood.protos.generate")


if __name__ == "__main__":
    main()
