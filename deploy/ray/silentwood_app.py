"""Turns the `args` of serve.yaml into the application. Other options of `silentwood.load` go in here."""

from typing import Any

import silentwood
from silentwood.transport.ray_serve import application
from silentwood.transport.security import read_tokens


def build(args: dict[str, Any]) -> Any:
    options = dict(args)
    names = ("derive", "check", "labels_only", "bands", "band_names")
    loading = {name: options.pop(name) for name in names if name in options}
    forest = silentwood.load(options.pop("model"), **loading)
    if "tokens" in options:
        # A file's name, since anyone who reaches Ray's dashboard can read serve.yaml.
        options["tokens"] = read_tokens(options["tokens"])
    return application(forest, **options)
