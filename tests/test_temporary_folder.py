"""What is meant for TMPDIR goes there or nowhere."""

import os

import pytest

from silentwood import InputError, RefusedError
from silentwood.files import Scratch, scratch_folder
from silentwood.rows.scratch import IN_MEMORY, RowScratch
from support import quick


@pytest.fixture(params=["absent", "a file"])
def unusable(request, tmp_path, monkeypatch):
    (tmp_path / "a file").touch()
    monkeypatch.setenv("TMPDIR", str(tmp_path / request.param))
    return str(tmp_path / request.param)


def test_a_server_that_offers_bulk_does_not_start_without_it(unusable):
    with pytest.raises(InputError, match=f"TMPDIR names {unusable}, which"):
        quick.serve(quick.forest(1))
    quick.serve(quick.forest(1), bulk=False).close()


def test_a_batch_is_refused_if_it_has_gone_since(unusable):
    server = quick.server(quick.forest(1))
    client = quick.greeted(server)
    with pytest.raises(RefusedError) as caught:
        quick.converse(client.ask_batch(client.encode(quick.rows(1, 1))), server.session())
    assert caught.value.reason == "no_bulk" and unusable in str(caught.value.__cause__)


def test_rows_need_it_only_once_they_outgrow_memory(unusable):
    rows = RowScratch()
    rows.append(b"a few")
    with pytest.raises(InputError, match=f"aside in {unusable}: .*TMPDIR"):
        rows.append(bytes(IN_MEMORY))
    with pytest.raises(InputError, match="TMPDIR names"):
        scratch_folder()


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")
def test_it_is_used_although_python_has_settled_on_another(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", "/tmp")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    scratch = Scratch()
    assert os.readlink(f"/proc/self/fd/{scratch._file.fileno()}").startswith(str(tmp_path))
    with scratch_folder() as folder:
        assert folder.startswith(str(tmp_path))
