"""Prints the seconds that the Python client takes for each of some rows, asked one at a time."""

import io
import json
import sys

import pandas as pd

import silentwood

with silentwood.connect(sys.argv[1]) as remote:
    keys = remote.encode(pd.read_json(io.StringIO(sys.argv[2]), orient="split"))
    print(json.dumps([answer.seconds for answer in remote.stream(keys, in_flight=1)]))
