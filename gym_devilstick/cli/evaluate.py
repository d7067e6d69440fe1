"""devilstick evaluate, basin and sensitivity."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from gym_devilstick._api import make_report, plot_basin, plot_sensitivity
from gym_devilstick.cli import options, parsing
from gym_devilstick.evaluation.tables import label_with_note, markdown_table
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.registration import PROPELLER
from gym_devilstick.rendering.plot_style import check_plot
from gym_devilstick.utils.files import check_distinct, writable_file

_Plot = Annotated[Path, Option(metavar="F.png", help="The picture to write.")]
_COMPONENTS = "hx, hy, theta, vx, vy or omega."


def evaluate(
    policies: options.Policies,
    episodes: options.Episodes = 1000,
    json: Annotated[Path | None, Option(metavar="F.json", help="Write the whole report.")] = None,
    plot: Annotated[Path | None, Option(metavar="F.png", help="Plot lost reward and how episodes ended.")] = None,
    reference: Annotated[
        str | None, Option(metavar="P", help="Pair each return with this policy's; else ICPM's.")
    ] = None,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Compare policies on the same starts, sticks and noise."""
    factory = EnvFactory(env, parsing.parse_assignments(settings))
    json, plot = json and writable_file(json), plot and check_plot(plot)
    check_distinct(json, plot)
    report = make_report(policies, factory, episodes, seed, reference)
    print(report, end="\n\n" if json or plot else "\n")
    if json:
        report.save(json)
        print(f"Wrote {json}")
    if plot and report.metrics:
        report.plot(plot)
        print(f"Wrote {plot}")
    if report.errors:
        raise Exit(1)


def basin(
    policies: options.Policies,
    plot: _Plot,
    x: Annotated[str, Option("--x", metavar="NAME", help=f"Across: {_COMPONENTS}")] = "hx",
    y: Annotated[str, Option("--y", metavar="NAME", help=f"Upward: {_COMPONENTS}")] = "vx",
    resolution: Annotated[int, options.integer_option("Starts along each axis.")] = 61,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Draw from which starts each policy reaches the orbit, over two state components."""
    arguments = parsing.parse_assignments(settings)
    plot_basin(policies, plot, env, x=x, y=y, resolution=resolution, seed=seed, env_kwargs=arguments)
    print(f"Wrote {plot}")


def sensitivity(
    policies: options.Policies,
    plot: _Plot,
    argument: Annotated[
        str, Option(metavar="NAME", help="The env argument to vary, such as mass_spread or world.gravity.")
    ],
    values: Annotated[str, Option(metavar="A,B,...", help="Its values.")],
    episodes: options.Episodes = 1000,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Draw each policy's return against the size of a disturbance."""
    sizes, arguments = parsing.parse_numbers("--values", values), parsing.parse_assignments(settings)
    curves = plot_sensitivity(
        policies,
        plot,
        env,
        argument=parsing.canonical_setting_name(argument),
        values=sizes,
        episodes=episodes,
        seed=seed,
        env_kwargs=arguments,
    )
    rows = ([f"{size:g}", *(curve[at].text() for curve in curves.values())] for at, size in enumerate(sizes))
    print(markdown_table([argument, *(label_with_note(name, curves.privileges) for name in curves)], rows))
    print(f"Wrote {plot}")
