"""Options that several commands share, declared once as the parameters of the function that reads them."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any

Command = Callable[..., None]


def with_group(
    command: Command, name: str, read: Callable[..., object], without: Collection[str] = ()
) -> Command:
    """Give a command the options of `read`, whose result reaches it as the parameter `name`."""
    own = [p for p in inspect.signature(command, eval_str=True).parameters.values() if p.name != name]
    added = [p for p in inspect.signature(read).parameters.values() if p.name not in without]

    @functools.wraps(command)
    def grouped(**arguments: Any) -> None:
        group = read(**{p.name: arguments.pop(p.name) for p in added if p.name in arguments})
        command(**arguments, **{name: group})

    vars(grouped)["__signature__"] = inspect.Signature([*own, *added])
    grouped.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
    return grouped
