"""The `devilstick` command. Each subcommand parses its options, calls the library and prints."""

from __future__ import annotations

import io
import os
import sys
import warnings
from typing import Annotated

import typer

from gym_devilstick._version import __version__
from gym_devilstick.cli import dataset, evaluate, paper, play, train
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.files import NO_SPACE_ADVICE

__all__: list[str] = []

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(evaluate.rollout)
app.command()(play.play)
app.command()(train.train)
app.command()(evaluate.evaluate)
app.command()(evaluate.basin)
app.command()(evaluate.sensitivity)
app.command()(paper.paper)
app.command()(train.sweep)
app.command()(dataset.dataset)


@app.callback(
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="To see the options of a command, run: devilstick COMMAND --help",
)
def _root(version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False) -> None:
    """Watch, train and compare policies that juggle a devil-stick.

    A devil-stick is a juggling prop: a stick that is kept in the air by hitting it with hand sticks. In these
    Gymnasium environments, a policy chooses the impulse of each hit and where it lands. The goal is to keep the stick
    spinning on a periodic motion, called the orbit.
    """
    if version:
        print(f"gym-devilstick {__version__}")
        raise typer.Exit


def _print_warning(message: Warning | str, *_details: object, **_named_details: object) -> None:
    """Show a warning as one line, without the file and the line of code that raised it."""
    print(f"Warning: {printable(message)}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake gives one line and status 1, unless DEVILSTICK_TRACEBACK is set."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # an old console's encoding has no θ or ω
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            app(arguments, prog_name="devilstick")
    except (ValueError, TypeError, OSError, ImportError) as error:
        if os.environ.get("DEVILSTICK_TRACEBACK"):
            raise
        advice = NO_SPACE_ADVICE.get(error.errno) if isinstance(error, OSError) else None
        remedy = f". {advice}, and run the command again." if advice else ""
        print(f"Error: {printable(error)}{remedy}", file=sys.stderr)
        sys.exit(1)
