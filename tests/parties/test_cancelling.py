"""A conversation may be dropped or cancelled at any point, and the channel carries the next."""

import itertools
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import pytest

from silentwood import InputError, SilentWoodError
from support import quick
from support.streams import Held, until

pytestmark = pytest.mark.usefixtures("small_keys")
# Wide enough that a query takes two chunks.
MODEL = quick.forest(300)
X = quick.rows(2, 300)


def steps(conversation, session, inbox):
    """Carry a conversation a message at a time. What it has not read stays in `inbox`."""
    outgoing = conversation.start()
    while not conversation.done:
        for message in outgoing:
            inbox += session.receive(message)
            yield
        outgoing = conversation.receive(inbox.popleft())
        yield


def test_a_conversation_that_ends_anywhere_leaves_nothing_held_and_the_next_its_own_answer():
    server, inbox = quick.server(MODEL), deque()
    client, session = quick.greeted(server), server.session()
    first, second = client.encode(X)
    assert len(set(quick.expected(MODEL, X))) == 2
    for count, cancelled in itertools.product(range(1, 9), (False, True)):
        dropped = client.ask(first, upload=True)
        list(itertools.islice(steps(dropped, session, inbox), count))
        assert not dropped.done
        if cancelled:
            assert [session.receive(message) for message in dropped.cancel()] == [[]]
            assert session.state == "open" and not server.keys._uploads
            assert not any(entry.users for entry in server.keys._entries.values())
        query = client.ask(second)
        list(steps(query, session, inbox))
        assert query.scores == quick.expected(MODEL, X)[1] and not inbox
    with pytest.raises(InputError, match="was cancelled"):
        dropped.receive(b"")


def test_a_session_that_is_closed_while_it_opens_a_conversation_holds_nothing(monkeypatch):
    server = quick.server(MODEL)
    client, session, find = quick.greeted(server), server.session(), server.edition.find
    monkeypatch.setattr(server.edition, "find", lambda digest: session.close() or find(digest))
    with pytest.raises(SilentWoodError, match="has ended"):
        session.accept(next(iter(client.ask(client.encode(X)[0]).start())))
    assert not server.keys.used


def test_a_cancel_stops_running_work_and_a_late_one_stops_nothing():
    server = quick.server(MODEL)
    client, session = quick.greeted(server), server.session()
    quick.ask(client, session, X)
    held, dropped = Held(server.program), client.ask(client.encode(X)[0])
    *_, work = map(session.accept, dropped.start())
    with ThreadPoolExecutor() as pool:
        running = pool.submit(work.run)
        until(lambda: held.begun)
        (cancel,) = dropped.cancel()
        session.receive(cancel)
        (entry,) = server.keys._entries.values()
        assert entry.users == 1, "the keys are still being read"
        held.go.set()
        assert (running.result(), held.completed, entry.users) == ([], 0, 0)
    query = client.ask(client.encode(X)[1])
    for _ in steps(query, session, deque()):
        session.receive(cancel)
    assert query.scores == quick.expected(MODEL, X)[1]
