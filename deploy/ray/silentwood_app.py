"""Turns the `args` of serve.yaml into the application. Options of `silentwood.load` go in here."""

from typing import Any

import silentwood
from silentwood.transport.ray_serve import application
from silentwood.transport.security import read_tokens


def build(args: dict[str, Any]) -> Any:
    options = dict(args)
    forest = silentwood.load(options.pop("model"))
    if "tokens" in options:
        # A file's name, since anyone who reaches Ray's dashboard can read serve.yaml.
        options["tokens"] = read_tokens(options["tokens"])
    return application(forest, **options)
