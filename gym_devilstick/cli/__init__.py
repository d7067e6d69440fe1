"""The `devilstick` command. Each subcommand parses, calls and prints. See docs/command.md."""

from __future__ import annotations

import errno
import io
import os
import sys
import warnings
from typing import Annotated

import typer

from gym_devilstick._version import __version__
from gym_devilstick.cli import dataset, evaluate, paper, parsing, play, rollout, sweep, train
from gym_devilstick.utils.escaping import ASCII_FALLBACK, printable

__all__: list[str] = []

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    *(rollout.rollout, play.play, train.train, evaluate.evaluate, evaluate.basin, evaluate.sensitivity),
    *(paper.paper, sweep.sweep, dataset.dataset),
):
    app.command()(_command)


@app.callback(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
def _root(version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False) -> None:
    """Keep a devil-stick spinning by impulses alone: watch, train and compare controllers."""
    if version:
        print(f"gym-devilstick {__version__}")
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy code page has no θ or ω
            stream.reconfigure(errors=ASCII_FALLBACK)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {printable(message)}", file=sys.stderr)
            app(parsing.join_lists(sys.argv[1:] if arguments is None else arguments), prog_name="devilstick")
    except (ValueError, TypeError, OSError, ImportError) as error:
        if os.environ.get("DEVILSTICK_TRACEBACK"):
            raise
        full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG)
        advice = ". Free some space and run it again; train carries on with --resume." if full else ""
        print(f"Error: {printable(error)}{advice}", file=sys.stderr)
        sys.exit(1)
