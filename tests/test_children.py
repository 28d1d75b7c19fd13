"""Starting another Python, and what is said when that fails."""

import ast
import sys
from collections import Counter
from pathlib import Path

import pytest

from silentwood.children import Child, ChildError, OutOfTimeError, own_python, run_python

ROOT = Path(__file__).parents[1]


def test_only_a_python_is_taken_for_one(tmp_path, monkeypatch):
    assert own_python() == sys.executable
    (link := tmp_path / "py").symlink_to(sys.executable)
    (unusable := tmp_path / "python3").touch()
    for path, taken in (link, True), (unusable, False), ("/bin/cat", False):
        monkeypatch.setattr(sys, "executable", str(path))
        assert own_python() == (str(path) if taken else None)
    monkeypatch.undo()
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    with pytest.raises(ChildError, match="cannot start another Python"):
        Child(Counter)


def test_a_child_finds_modules_where_its_parent_does_and_reports_their_errors(tmp_path, monkeypatch):
    (tmp_path / "beside_a_notebook.py").write_text(
        "class Reader:\n"
        "    def __init__(self, folder): self.folder = folder; print('noise')\n"
        "    def read(self, name): return (self.folder / name).read_text()\n"
    )
    (tmp_path / "there").write_text("found")
    monkeypatch.syspath_prepend(tmp_path)
    with Child(__import__("beside_a_notebook").Reader, tmp_path) as child:
        with pytest.raises(ChildError, match=r"reader process failed: .*No such file"):
            child.call("read", "absent")
        assert child.call("read", "there") == "found"
        with pytest.raises(ChildError, match="reader process ended with status 1"):
            child.call("no_such_method")


def test_a_program_gives_its_output_or_its_last_word(monkeypatch):
    monkeypatch.setenv("UNWANTED", "1")
    program = "import os; print(input(), os.getenv('UNWANTED'))"
    assert run_python("-c", program, stdin=b"a", seconds=60, environment={"UNWANTED": None}) == b"a None\n"
    with pytest.raises(ChildError, match=r"^KeyError: 1$"):
        run_python("-c", "{}[1]", seconds=60)
    with pytest.raises(OutOfTimeError):
        run_python("-c", "import time; time.sleep(600)", seconds=0.1)


def test_nothing_else_forks_starts_a_python_or_counts_cores():
    homes = {"children.py": {"executable"}, "cores.py": {"cpu_count", "process_cpu_count"}}
    watched = {"fork", "forkpty", "ProcessPoolExecutor"}.union(*homes.values())
    for folder in ("silentwood", "parties", "transport"):
        for path in (ROOT / folder).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_bytes()))
            used = {getattr(node, field, None) for node in nodes for field in ("attr", "id")}
            assert used & watched <= homes.get(path.name, set()), path
