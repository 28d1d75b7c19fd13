"""The command line. Each command is the `command` of its own module, imported only when it is wanted."""

import atexit
import gc
import importlib
import os
import sys
from typing import Annotated

import typer

from silentwood.errors import SilentWoodError

COMMANDS = ("demo", "serve", "predict", "inspect", "train", "cluster", "simulate", "bench")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"silentwood {version('silentwood')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Private inference over decision forests."""


def _application(wanted: str) -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        command = importlib.import_module(f"{__name__}.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    """Run a command. A user's mistake ends as one line on stderr."""
    wanted = sys.argv[1] if len(sys.argv) > 1 else ""
    if wanted in ("serve", "predict"):
        # Neither multiplies matrices, and OpenBLAS's threads would spin on every core as it loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects and little garbage. Scan them seldom, and not at all as the process ends.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        _application(wanted)(prog_name="silentwood")
    except (SilentWoodError, OSError) as error:
        sys.exit(f"error: {' '.join(str(error).split())}")
