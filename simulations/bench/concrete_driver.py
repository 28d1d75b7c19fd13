"""Times Concrete ML's XGBoost on encrypted rows. It runs in Concrete ML's own Python, without SilentWood.

It reads `task.npz` in the current folder, and writes `outcome.json` there again after every row.
"""

import json
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np


def main() -> None:
    from concrete.ml.sklearn import XGBClassifier

    task = np.load("task.npz")
    model = XGBClassifier(
        n_bits=int(task["bits"]), n_estimators=int(task["rounds"]), max_depth=int(task["depth"]), n_jobs=1
    )
    model.fit(task["train"], task["labels"])
    circuit = model.compile(task["train"])
    circuit.keygen()
    keys = circuit.client.evaluation_keys.serialize()
    seconds: list[float] = []
    for row in task["rows"][:, None]:
        start = time.perf_counter()
        query = circuit.encrypt(model.quantize_input(row))
        result = circuit.run(query)
        probabilities = model.post_processing(model.dequantize_output(circuit.decrypt(result)))
        seconds.append(time.perf_counter() - start)
        if not np.allclose(probabilities, model.predict_proba(row, fhe="disable"), atol=1e-5):
            raise SystemExit("an encrypted answer differs from the same model's answer in the clear")
        outcome = {
            "version": version("concrete-ml"),
            "seconds": seconds,
            "bytes": len(query.serialize()) + len(result.serialize()),
            "key_bytes": len(keys),
        }
        Path("draft.json").write_text(json.dumps(outcome))
        Path("draft.json").replace("outcome.json")
        if sum(seconds) >= task["enough_seconds"]:
            break


if __name__ == "__main__":
    main()
