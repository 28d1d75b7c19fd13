"""A server that gives only decisions, behind gRPC."""

import asyncio

import numpy as np
import pytest

import silentwood
from silentwood import InputError, ProtocolError, RefusedError
from support import quick
from support.deciders import GRADES, X, decider, one_of_each
from support.streams import metric

BANDS, CLASSES = "bands", "four classes"
TOKEN = "t" * 16


@pytest.fixture
def bands(small_keys):
    with quick.serve(decider(BANDS).load(bits=32)) as server:
        yield server


def test_every_way_to_ask_gives_the_native_band(bands):
    rows, right = one_of_each(BANDS)
    with quick.connect(bands.address) as remote:
        assert remote.schema.decides and remote.predict(rows).tolist() == right
        answers = list(remote.stream(remote.encode(rows), in_flight=3))
        assert [GRADES[int(answer.scores[0])] for answer in answers] == right
        (batch,) = remote.batches(remote.encode(X))
        assert remote.classes_[batch.scores[:, 0].astype(int)].tolist() == decider(BANDS).right
        assert remote.predict(X[:0]).shape == (0,)


def test_scores_are_refused_before_a_query_is_sent_also_under_asyncio(bands):
    rows, right = one_of_each(BANDS)

    async def ask():
        async with silentwood.connect_async(bands.address, _keyring=quick.QuickKeyring) as remote:
            received = metric(bands, "bytes_total", direction="received")
            for name in ("predict_raw", "predict_proba"):
                with pytest.raises(InputError, match="this server gives only decisions"):
                    await getattr(remote, name)(rows)
                with pytest.raises(InputError, match="this server gives only decisions"):
                    getattr(remote._remote, name)(rows, bulk=True)
            assert metric(bands, "bytes_total", direction="received") == received > 0
            return await remote.predict(rows)

    assert asyncio.run(ask()).tolist() == right


def test_it_is_a_classifier_to_scikit_learn_with_no_probabilities(bands):
    from sklearn.base import is_classifier
    from sklearn.metrics import get_scorer

    rows, right = one_of_each(BANDS)
    with quick.connect(bands.address) as remote:
        assert is_classifier(remote) and remote.classes_.tolist() == list(GRADES)
        assert remote.score(rows, [right[0]] * 4) == 0.25
        assert get_scorer("f1_macro")(remote, rows, right) == 1
        with pytest.raises(InputError, match="gives only decisions"):
            get_scorer("neg_log_loss")(remote, rows, right)


def test_a_row_spends_one_of_a_budget_and_a_call_that_is_cut_short_keeps_its_labels(small_keys):
    rows, right = one_of_each(CLASSES)
    with (
        quick.serve(decider(CLASSES).load(), tokens={"ward": TOKEN}, budget=3) as server,
        quick.connect(server.address, token=TOKEN) as remote,
    ):
        with pytest.raises(RefusedError, match="budget of 3") as refused:
            remote.predict(rows)
        assert refused.value.finished.tolist() == right[:3] and metric(server, "queries_total") == 3


def test_every_round_is_padded(small_keys):
    forest = decider(CLASSES).load()
    with quick.serve(forest, pad_to=1e-6) as server, quick.connect(server.address) as remote:
        assert remote.predict(X[:1]).tolist() == decider(CLASSES).right[:1]
        assert metric(server, "pad_overruns_total") == 4
        with pytest.raises(InputError, match="cannot go in bulk"):
            remote.predict(X[:1], bulk=True)


def test_a_reload_from_scores_to_decisions_stops_a_job_and_leaves_no_way_to_scores(small_keys):
    (rows, right), model = one_of_each(BANDS), decider(BANDS).model
    with quick.serve(silentwood.load(model)) as server, quick.connect(server.address) as before:
        narrow = quick.connect(server.address, bits=32, _note=lambda _: None)
        job = before.stream(before.encode(rows))
        np.testing.assert_allclose(next(job).scores, model.decision_function(rows[:1]), atol=1e-6)
        server.reload(decider(BANDS).load())
        with narrow:
            for ask in (
                lambda: next(job),
                lambda: narrow.predict_raw(rows),
                lambda: before.predict(rows, bulk=True),
            ):
                with pytest.raises(RefusedError, match="model has changed"):
                    ask()
        with quick.connect(server.address) as after:
            assert after.predict(rows).tolist() == right and after.digest != before.digest


def test_a_reload_of_the_edges_alone_keeps_the_digest_and_is_noticed(small_keys):
    model = decider("regressor").model
    with quick.serve(silentwood.load(model, bands=[100])) as server, quick.connect(server.address) as remote:
        assert remote.predict(X[:1]).tolist() == [0]
        server.reload(silentwood.load(model, bands=[-100]))
        with pytest.warns(UserWarning, match="model changed at row 0"):
            assert remote.predict(X[:1]).tolist() == [1]
        assert metric(server, "key_uploads_total") == 1


@pytest.mark.parametrize("failing", [1, 2, 3])
def test_a_server_cannot_have_a_row_sent_again_by_losing_the_keys_in_a_later_round(small_keys, failing):
    with quick.serve(decider(CLASSES).load()) as server, quick.connect(server.address) as remote:
        program, asked = server._servicer._server.program, []
        answer = program.answer

        def losing(number, *arguments):
            asked.append(number)
            if number == failing:
                raise RefusedError("unknown_keys", "it has lost them")
            return answer(number, *arguments)

        remote.predict(X[:1])
        program.answer = losing
        with pytest.raises(ProtocolError, match="between the rounds"):
            remote.predict(X[:1])
        assert asked == list(range(failing + 1))


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "kind"), [("numba", BANDS), ("seal", CLASSES)])
def test_real_encryption_with_stored_keys(tmp_path, backend, kind):
    (rows, right), keys = one_of_each(kind), tmp_path / "keys"
    with silentwood.serve(decider(kind).load(bits=32), "127.0.0.1:0", backend=backend, threads=1) as server:
        with silentwood.connect(server.address, keys=keys) as remote:
            assert remote.predict(rows[:2]).tolist() == right[:2]
            if backend == "numba":
                assert remote.predict(X, bulk=True).tolist() == decider(kind).right
        uploads, stored = metric(server, "key_uploads_total"), keys.read_bytes()
        with silentwood.connect(server.address, keys=keys) as remote:
            assert remote.predict(rows[2:]).tolist() == right[2:]
        assert (metric(server, "key_uploads_total"), keys.read_bytes()) == (uploads, stored)
