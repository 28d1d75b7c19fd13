"""Private inference between two processes over a plain pipe, with no gRPC: `python examples/pipe.py`."""

import multiprocessing
from contextlib import closing, suppress
from multiprocessing.connection import Connection

from sklearn.datasets import load_iris
from sklearn.ensemble import RandomForestClassifier

import silentwood
from silentwood.parties import Client, Conversation, Server


def answer(pipe: Connection, model: RandomForestClassifier) -> None:
    """The model's owner, who sees only ciphertexts."""
    session = Server(silentwood.load(model)).session()
    with closing(session), suppress(EOFError):
        while True:
            try:
                answers = session.receive(pipe.recv_bytes())
            except silentwood.RefusedError as error:
                answers = [session.refusal(error)]
            except silentwood.ProtocolError as error:
                pipe.send_bytes(session.refusal(error))
                return
            for message in answers:
                pipe.send_bytes(message)


def carry(pipe: Connection, conversation: Conversation) -> None:
    outgoing = conversation.start()
    while not conversation.done:
        for message in outgoing:
            pipe.send_bytes(message)
        outgoing = conversation.receive(pipe.recv_bytes())


def main() -> None:
    X, y = load_iris(return_X_y=True)
    model = RandomForestClassifier(5, max_depth=3, random_state=0).fit(X, y)
    rows = X[[0, 60, 120]]

    processes = multiprocessing.get_context("spawn")
    ours, theirs = processes.Pipe()
    owner = processes.Process(target=answer, args=(theirs, model))
    owner.start()
    theirs.close()

    with ours:
        client, scores = Client(), []
        carry(ours, client.greet())
        for row in client.encode(rows):
            query = client.ask(row)
            carry(ours, query)
            scores.append(query.scores)
    owner.join()
    print("private:     ", client.predict(scores))
    print("scikit-learn:", model.predict(rows))


if __name__ == "__main__":
    main()
