"""What the machine lacks ends a command in one line that names it."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from silentwood import ModelError, caching
from silentwood.cli import compile as compile_command
from silentwood.cli.failures import explain
from silentwood.errors import BackendError
from silentwood.installation import BEYOND_A_CLIENT

ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full and Linux's limits")


def run(tmp_path, body, *arguments, environment=(), **options):
    """The real command line, whose `demo` is this body."""
    script = tmp_path / "script.py"
    script.write_text(
        "import resource, sys\nfrom silentwood.cli import demo, main\nfrom silentwood.errors import writing\n"
        f"def command(name: str = ''):\n    {body}\ndemo.command = command\nmain()\n"
    )
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8", **options}
    environment = {**os.environ, "PYTHONUNBUFFERED": "", **dict(environment)}
    command = [sys.executable, script, "demo", *arguments]
    return subprocess.run(command, cwd=tmp_path, env=environment, **options)


@linux
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_to_a_full_disk_is_named_once(tmp_path, unbuffered):
    with open("/dev/full", "w") as full:
        done = run(tmp_path, "print('a line')", stdout=full, environment={"PYTHONUNBUFFERED": unbuffered})
    assert done.stderr == "error: cannot write standard output: No space left on device\n"
    assert done.returncode == 1


@linux
@pytest.mark.parametrize(
    ("limit", "body", "line"),
    [
        ("AS", "bytes(8 << 30)", "out of memory: this process may address 4,096 MiB (ulimit -v)"),
        (
            "FSIZE",
            "with writing('big'), open('big', 'wb') as file: file.truncate(8 << 30)",
            "cannot write big: File too large; the limit is 4,096 MiB (ulimit -f)",
        ),
    ],
)
def test_a_limit_is_named(tmp_path, limit, body, line):
    done = run(tmp_path, f"resource.setrlimit(resource.RLIMIT_{limit}, (4 << 30,) * 2)\n    {body}")
    assert (done.returncode, done.stderr) == (1, f"error: {line}\n")


def test_an_ascii_locale_escapes_what_it_cannot_show(tmp_path):
    assert run(tmp_path, r"print('gr\xf6\xdfe')", environment=ASCII).stdout == "gr\\xf6\\xdfe\n"


def test_an_ascii_locale_takes_an_argument_for_utf_8(tmp_path):
    done = run(tmp_path, "print(ascii(name))", "--name", "größe".encode(), environment=ASCII)
    assert done.stdout == "'gr\\xf6\\xdfe'\n"


def test_a_cause_that_a_library_wrapped_is_found_and_a_fault_keeps_its_traceback():
    def wrapped(cause):
        error = ModelError("the model is damaged")
        error.__context__ = cause
        return explain(error, "serve")

    assert wrapped(MemoryError()).startswith("out of memory: ")
    assert "needs scikit-learn" in wrapped(ModuleNotFoundError(name="sklearn"))
    assert wrapped(KeyError()) == "the model is damaged"
    assert explain(KeyError(), "serve") is None


def test_each_dependency_is_a_clients_or_is_known_to_be_beyond_one():
    root = Path(__file__).parents[2]
    lines = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    setup = (root / "deploy/client/setup.py").read_text("utf-8")
    for name in (line.split(">=")[0].split("==")[0] for line in lines):
        assert (f'"{name}"' in setup) != (name in BEYOND_A_CLIENT.values()), name


def test_compile_fails_if_it_could_store_nothing(monkeypatch, capsys):
    monkeypatch.setattr(caching, "unstored", [])
    compile_command.command()
    assert "are ready" in capsys.readouterr().out
    caching.unstored.append("ntt.forward")
    with pytest.raises(BackendError, match="could not be stored"):
        compile_command.command()


@linux
@pytest.mark.parametrize("name", ["model.json", "model.skops"])
def test_a_model_that_does_not_fit_is_named_with_the_cause(tmp_path, name):
    import resource

    from sklearn.ensemble import AdaBoostClassifier
    from xgboost import XGBClassifier

    from silentwood.training import fitting

    model = (XGBClassifier if name.endswith("json") else AdaBoostClassifier)(n_estimators=9)
    model.fit([[0], [1]], [0, 1])
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, before[1]))
    try:
        with pytest.raises(OSError) as caught:
            fitting.save(model, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert explain(caught.value, "train") == f"cannot write {tmp_path / name}: File too large"
    assert not list(tmp_path.iterdir())
