"""`python -m silentwood.protos.generate [--check]` writes the stubs, or fails if they are out of date.

Protobuf runs stubs from an older generator, but makes no promise for those from a newer one. So they come
from the oldest release that pyproject.toml accepts. That generator cannot be installed beside a current
protobuf, so uv fetches it into an environment of its own, and keeps it for the next time.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parent

# The last Python for which the generator has wheels, and the last setuptools that it runs with.
_PYTHON = (3, 11)
_GENERATOR = ("grpcio-tools==1.49.1", "setuptools<80")


def _protoc(*arguments: str) -> str:
    environment = dict(os.environ)
    if index := environment.get("PIP_INDEX_URL") or _pips_index():
        environment.setdefault("UV_DEFAULT_INDEX", index)  # uv reads none of pip's settings.
    python = sys.executable if sys.version_info[:2] == _PYTHON else "{}.{}".format(*_PYTHON)
    command = [sys.executable, "-m", "uv", "run", "--quiet", "--no-project", "--isolated", "--python", python]
    command += [f"--with={requirement}" for requirement in _GENERATOR]
    command += ["python", "-W", "ignore", "-m", "grpc_tools.protoc", *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        sys.exit("no stubs were made, for the reason above; the generator needs uv, from the `dev` extra")
    return done.stdout


def _pips_index() -> str:
    command = [sys.executable, "-m", "pip", "config", "get", "global.index-url"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def origin(protoc: str) -> str:
    """The first line of each stub. With it, a test can tell a stale one without the generator."""
    digest = hashlib.sha256((FOLDER / "silentwood.proto").read_text().encode()).hexdigest()
    return f"# Made by protoc {protoc} from the silentwood.proto whose SHA-256 begins {digest[:16]}.\n"


def stubs() -> dict[str, str]:
    """The text of each generated file, by name."""
    # "libprotoc 3.21.6" is release 21.6, which for Python is numbered 4.21.6.
    first_line = origin(_protoc("--version").strip().partition(".")[2])
    with tempfile.TemporaryDirectory() as output:
        outputs = [f"--{kind}_out={output}" for kind in ("python", "pyi", "grpc_python")]
        # The virtual path makes the stubs import each other by their installed names.
        _protoc(f"--proto_path=silentwood/protos={FOLDER}", *outputs, "silentwood/protos/silentwood.proto")
        return {path.name: first_line + path.read_text() for path in Path(output).rglob("*_pb2*")}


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
