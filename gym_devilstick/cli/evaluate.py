"""devilstick evaluate, basin and sensitivity."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from gym_devilstick.cli import options, parsing
from gym_devilstick.cli.options import check_outputs
from gym_devilstick.evaluation.comparison import choose_env, make_report
from gym_devilstick.evaluation.plots import plot_basin, plot_sensitivity
from gym_devilstick.evaluation.statistics import decimals_for
from gym_devilstick.evaluation.tables import label_with_note, markdown_table
from gym_devilstick.rendering.plot_style import check_plot
from gym_devilstick.utils.files import writable_file

# The paper's two controllers and two that improve on them. All are fast, and none needs a particular env.
DEFAULT_POLICIES = ["dvhc", "icpm", "lqr", "ekf-lqr"]

_PlotFile = Annotated[Path, Option(metavar="FILE", help="Save the plot in this .png, .pdf or .svg file.")]
_STATE_VARIABLES = "hx, hy, theta, vx, vy or omega"


def evaluate(
    policies: options.Policies = DEFAULT_POLICIES,
    episodes: options.Episodes = 1000,
    json: Annotated[
        Path | None, Option(metavar="FILE", help="Save the results, with the return of every episode, as JSON.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Plot the results in a .png, .pdf or .svg file.")] = None,
    reference: Annotated[
        str | None,
        Option(metavar="POLICY", help="Show how much each policy's return differs from this one's.  [default: icpm]"),
    ] = None,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Compare policies on the same episodes.

    Every policy gets the same initial states, physical parameters and noise. The tables give the mean return, the
    success rate and other metrics, with 95% confidence intervals.
    """
    setup = choose_env(policies, env, parsing.parse_assignments(settings))
    if json is not None:
        json = writable_file(json)
    if plot is not None:
        plot = check_plot(plot)
    check_outputs(json, plot)

    report = make_report(policies, setup, episodes, seed, reference)
    print(report)
    for path, write in ((json, report.save), (plot, report.plot)):
        if path is not None and report.metrics:  # if every policy has failed, an earlier file stays
            write(path)
            print(f"Wrote {path}")
    if report.errors:
        raise Exit(1)


def basin(
    plot: _PlotFile,
    policies: options.Policies = DEFAULT_POLICIES,
    x: Annotated[
        str, Option("--x", metavar="NAME", help=f"The state variable on the horizontal axis: {_STATE_VARIABLES}.")
    ] = "hx",
    y: Annotated[
        str, Option("--y", metavar="NAME", help=f"The state variable on the vertical axis: {_STATE_VARIABLES}.")
    ] = "vx",
    resolution: Annotated[int, options.integer_option("The number of initial states along each axis.")] = 61,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Plot each policy's basin of attraction.

    The plot shows from which initial states a policy reaches the orbit, which is the target motion. Two state
    variables vary on a grid, and the others start on the orbit.
    """
    env_kwargs = parsing.parse_assignments(settings)
    check_outputs(plot)
    plot_basin(policies, plot, env, x=x, y=y, resolution=resolution, seed=seed, env_kwargs=env_kwargs)
    print(f"Wrote {plot}")


def sensitivity(
    plot: _PlotFile,
    argument: Annotated[
        str,
        Option(metavar="NAME", help="The argument of the environment to vary, such as mass_spread or world.gravity."),
    ],
    values: Annotated[str, Option(metavar="A,B,...", help="The values of that argument, such as 0,0.1,0.2.")],
    policies: options.Policies = DEFAULT_POLICIES,
    episodes: Annotated[int, options.integer_option("The number of episodes for each policy and each value.")] = 1000,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Plot the return against an environment argument.

    Each policy is evaluated at each value of the argument. Use it to see how robust a policy is, for example to
    noise or to a wrong mass.
    """
    numbers = parsing.parse_numbers("--values", values)
    env_kwargs = parsing.parse_assignments(settings)
    check_outputs(plot)
    curves = plot_sensitivity(
        policies,
        plot,
        env,
        argument=parsing.canonical_setting_name(argument),
        values=numbers,
        episodes=episodes,
        seed=seed,
        env_kwargs=env_kwargs,
    )
    header = [argument, *(label_with_note(label, curves.privileges, curves.inputs) for label in curves)]
    decimals = decimals_for(point for curve in curves.values() for point in curve)
    rows = []
    for index, number in enumerate(numbers):
        returns = [curve[index].text(decimals) for curve in curves.values()]
        rows.append([f"{number:g}", *returns])
    print(markdown_table(header, rows))
    print(f"Wrote {plot}")
