"""The command line. Each command is the `command` of its own module, imported only when it is wanted."""

import atexit
import gc
import importlib
import io
import os
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import TYPE_CHECKING, Annotated

from silentwood.cli import signals
from silentwood.cli.heap import share_one_heap
from silentwood.installation import advice
from silentwood.text import one_line

if TYPE_CHECKING:
    from typer import Typer

COMMANDS = ("demo", "serve", "predict", "inspect", "train", "cluster", "simulate", "bench", "compile")


def _application(wanted: str) -> "Typer":
    import typer  # Only now, since it is slow and a signal may come meanwhile.

    def show_version(asked: bool) -> None:
        if asked:
            from importlib.metadata import version

            print(f"silentwood {version('silentwood')}")
            raise typer.Exit

    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=show_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        """Private inference over decision forests."""

    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(options)
    for name in [wanted] if wanted in COMMANDS else COMMANDS:
        try:
            command = importlib.import_module(f"{__name__}.{name}").command
        except ModuleNotFoundError as error:
            if name == wanted or not advice(error, name):
                raise
            app.command(name, help="Needs the complete installation.")(lambda: None)
            continue
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _survive_the_locale() -> None:
    """In an ASCII locale, write what it lacks as escapes, and take arguments beyond it for UTF-8."""
    garbled = sys.getfilesystemencoding() == "ascii" and not all(map(str.isascii, sys.argv))
    if garbled and os.environ.get("PYTHONUTF8") != "1":
        from silentwood.children import own_python

        # Python settles how it reads arguments and file names as it starts.
        if python := own_python():
            os.execve(python, [python, *sys.orig_argv[1:]], {**os.environ, "PYTHONUTF8": "1"})
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _help_with_keys(wanted: str) -> AbstractContextManager[None]:
    """A `predict` that keeps no keys makes them each time. A child gets ready during the imports."""
    keeps = any(word.partition("=")[0] == "--keys" for word in sys.argv)
    if wanted != "predict" or keeps or f"{__name__}.predict" in sys.modules:
        return nullcontext()
    from silentwood.fhe.client.key_makers import standing_by

    return standing_by()


def main() -> None:
    """Run a command. A user's mistake ends as one line on stderr."""
    wanted = sys.argv[1] if len(sys.argv) > 1 else ""
    signals.prepare(wanted)
    _survive_the_locale()
    from silentwood.cli import failures

    failures.prepare()
    if wanted in ("serve", "predict"):
        # Neither multiplies matrices, and OpenBLAS's threads would spin on every core as it loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if wanted == "predict":
        # Each batch is sent by a new thread, so with a heap for each, memory would grow with the job.
        share_one_heap()
    # Imports make many objects and little garbage. Scan them seldom, and not at all as the process ends.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        try:
            with _help_with_keys(wanted):
                _application(wanted)(prog_name="silentwood")
        except SystemExit:
            # What is still buffered may not fit on the disk.
            if sys.stdout:
                with suppress(BrokenPipeError):
                    sys.stdout.flush()
            raise
    except Exception as error:
        if (line := failures.explain(error, wanted)) is None:
            raise
        sys.exit(f"error: {one_line(line, None)}")
