"""`make web-demo`: a server of a model of bundled data, and the page for it, both on this machine."""

import subprocess
import tempfile
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingClassifier

import silentwood

NAMES = {
    "age": "Age",
    "sex": "Sex (coded)",
    "bmi": "Body mass index",
    "bp": "Blood pressure",
    "s1": "Cholesterol",
    "s6": "Blood sugar",
}
TITLE = "How will this diabetes progress?"


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass


def trained() -> tuple[Any, Any]:
    """A model of whether the disease advances more than the median in a year, and an unseen row."""
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    X = X[list(NAMES)].astype({"sex": int}).astype({"sex": "category"}).rename(columns=NAMES)
    labels = np.where(y > y.median(), "Faster than most", "Slower than most")
    return HistGradientBoostingClassifier(max_iter=30, max_depth=3).fit(X[1:], labels[1:]), X[:1]


def main() -> None:
    model, row = trained()
    with (
        tempfile.TemporaryDirectory() as folder,
        ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder)) as host,
    ):
        page = f"http://127.0.0.1:{host.server_port}"
        forest = silentwood.load(model)
        with silentwood.serve(forest, "127.0.0.1:0", web="127.0.0.1:0", web_origins=[page]) as server:
            with silentwood.connect(server.address) as remote:
                options = ["--server", f"ws://{server.web_address}", "--expect", remote.digest]
            build = ["npm", "run", "-s", "build", "--", *options, "--title", TITLE, "--out", folder]
            subprocess.run(build, cwd=Path(__file__).parent, check=True, stdout=subprocess.DEVNULL)
            print("A toy model of scikit-learn's diabetes data. For this patient:\n")
            print(row.to_string(index=False))
            print(f"\nscikit-learn says '{model.predict(row)[0]}', at {model.predict_proba(row).max():.1%}.")
            print(f"Open {page} to ask it privately. Ctrl-C stops.", flush=True)
            with suppress(KeyboardInterrupt):
                host.serve_forever()


if __name__ == "__main__":
    main()
