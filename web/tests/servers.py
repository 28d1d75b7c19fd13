"""The Python side of the browser's tests. It answers each line of JSON, [name, arguments], with one."""

import json
import socket
import sys
import tempfile
import traceback
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from subprocess import PIPE, run

import models
import oracle
import pandas as pd
from relay import Relay

import silentwood
from silentwood.transport.server.running import described
from support.certificates import Authority
from support.nginx import PROGRAM, running_nginx


@cache
def case(name):
    return models.CASES[name]()


class Servers:
    """One model is served at a time."""

    def __init__(self, folder):
        self._folder = folder
        self._authority = Authority(folder)
        self._proxy = ExitStack()
        self._server = self._relay = None

    def serve(self, model, origin, web="127.0.0.1:0", tls=False, **options):
        self.stop()
        forest, rows, answers = case(model)
        options |= self._authority.issue("localhost") if tls else {}
        self._server = silentwood.serve(forest, "127.0.0.1:0", web=web, web_origins=[origin], **options)
        cells = pd.DataFrame(rows).astype(object)
        cells = cells.where(cells.notna(), None).to_numpy().tolist()
        address = f"{'wss' if tls else 'ws'}://{self._server.web_address}"
        return {"address": address, "rows": cells, "answers": answers}

    def proxy(self):
        """The address of the nginx example, if there is an nginx. Its second replica is down."""
        if not PROGRAM:
            return None
        for kind, path in self._authority.issue("localhost").items():
            path.rename(self._folder / ("server.pem" if kind == "tls_cert" else "server.key"))
        # A port that is bound, and not listened on, refuses every connection.
        closed = self._proxy.enter_context(socket.socket())
        closed.bind(("127.0.0.1", 0))
        down = f"127.0.0.1:{closed.getsockname()[1]}"
        web = self._server.web_address, down
        nginx = running_nginx(self._folder, self._folder, self._server.address, down, web=web)
        return f"wss://{self._proxy.enter_context(nginx)}"

    def stop(self):
        self._proxy.close()
        if self._server:
            self._server.close()
        self._server = self._relay = None

    def digest(self):
        with silentwood.connect(self._server.address) as remote:
            return remote.digest

    def digests(self):
        """Those that the server logs, of all offers and of all but short batches, and that of single rows."""
        server = self._server._servicer._server
        logged = described(server)
        return [logged["digest"], logged["digest_for_0_2"], server.terms.digest.hex()]

    def deviate(self, how):
        """The address of a relay to the server, which from now on alters answers so."""
        self._relay = self._relay or Relay(self._server.address)
        self._relay.deviation, self._relay.seen = how, []
        return f"ws://{self._relay.address}"

    def seen(self):
        return self._relay.seen

    def seeds(self):
        return self._relay.seeds

    def oracle(self, part):
        return list(getattr(oracle, part)())

    def seconds(self, model):
        """How long the Python client takes for each row, from a process other than the server's."""
        script = Path(__file__).with_name("python_client.py")
        rows = case(model).rows.to_json(orient="split")
        return json.loads(
            run([sys.executable, script, self._server.address, rows], stdout=PIPE, check=True).stdout
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        servers = Servers(Path(folder))
        for line in sys.stdin:
            name, arguments = json.loads(line)
            try:
                answer = {"value": getattr(servers, name)(**arguments)}
            except Exception:
                answer = {"error": traceback.format_exc()}
            print(json.dumps(answer), flush=True)
        servers.stop()
