import subprocess
import sys
from dataclasses import replace

import pytest

import silentwood
from silentwood import SilentWoodError
from silentwood.cli import demo
from silentwood.parties import terms
from silentwood.transport.client import remote
from silentwood.transport.server import process
from support import quick


@pytest.mark.slow
def test_the_demo_matches_xgboost_across_two_processes(tmp_path):
    command = [sys.executable, "-m", "silentwood", "demo", "--rows", "2"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = [line.split() for line in done.stdout.splitlines() if line.strip()[:1].isdigit()]
    assert [row[1:3] for row in rows] == [["malignant"] * 2, ["benign"] * 2]
    for *_, margin, expected, seconds, up, down in rows:
        assert float(margin) == pytest.approx(float(expected), abs=1e-4)
        assert min(float(seconds), float(up), float(down)) > 0
    assert list(tmp_path.iterdir()) == []


def test_the_demo_fails_if_a_margin_differs(monkeypatch, capsys):
    def slightly_wrong_server(path):
        forest = silentwood.load(path)
        return quick.serve(replace(forest, base=forest.base + 1e-3))

    connect = remote.connect
    monkeypatch.setattr(terms, "keys_size", quick.keys_size)
    monkeypatch.setattr(process, "server_process", slightly_wrong_server)
    monkeypatch.setattr(remote, "connect", lambda address: connect(address, _keyring=quick.QuickKeyring))
    with pytest.raises(SilentWoodError, match=r"not XGBoost's \(margins differ by up to 1.0e-03"):
        demo.command(rows=1)
    assert "match" not in capsys.readouterr().out
