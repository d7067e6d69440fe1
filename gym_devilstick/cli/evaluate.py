"""devilstick rollout, evaluate, basin and sensitivity."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from gym_devilstick.cli import options
from gym_devilstick.evaluation import comparison, rollouts
from gym_devilstick.evaluation.statistics import decimals_for
from gym_devilstick.evaluation.studies import plot_basin, plot_sensitivity
from gym_devilstick.evaluation.tables import label_with_note, markdown_table
from gym_devilstick.rendering import plot_trajectory, save_video, show
from gym_devilstick.rendering.plot_style import check_plot
from gym_devilstick.rendering.video import check_display, check_speed, check_video
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.file_formats import CONFIG, FILES
from gym_devilstick.utils.files import user_path, writable_file

ROLLOUT_POLICIES = ["ekf-mpc"]
# The paper's two controllers and two that improve on them. All are fast, and none needs a particular env.
DEFAULT_POLICIES = ["dvhc", "icpm", "lqr", "ekf-lqr"]

_AS_PLOT = "in a .png, .pdf or .svg file."
_STATE_VARIABLES = "hx, hy, theta, vx, vy or omega"


def _file(help_text: str) -> Any:
    return Option(metavar="FILE", help=help_text)


def rollout(
    policies: options.Policies = ROLLOUT_POLICIES,
    video: Annotated[Path | None, _file("Save a video in a .mp4 or .gif file.")] = None,
    plot: Annotated[Path | None, _file(f"Plot the path, its distance from the orbit and the hits {_AS_PLOT}")] = None,
    csv: Annotated[Path | None, _file("Save the state, action and reward of each step as CSV.")] = None,
    start: options.Start = None,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
    speed: Annotated[
        float | None,
        Option(metavar="FACTOR", help="The speed of the video or the window. 1 is real time, and 0.25 is slow motion."),
    ] = None,
    no_juggler: Annotated[
        bool, Option("--no-juggler", help="Draw a plain diagram in the video or the window, without the figure.")
    ] = False,
) -> None:
    """Watch one episode, or save it as a video.

    The episode is shown in a window, unless you give --video, --plot or --csv. If you give several policies, they are
    shown side by side.
    """
    if video is None and (plot or csv) and (speed is not None or no_juggler):
        raise ValueError("--speed and --no-juggler do not change a plot or a CSV file. Add --video, or leave them out.")
    speed = 1.0 if speed is None else check_speed(speed, "--speed")
    setup = comparison.choose_env(policies, env, options.parse_assignments(settings))
    state = None if start is None else options.parse_numbers("--start", start)
    runners = comparison.resolve_policies(policies, setup, seed)
    outputs = [path for path in (csv, plot, video) if path]
    _check_outputs(*outputs)
    video = video and check_video(video)
    plot = plot and check_plot(plot)
    csv = csv and writable_file(csv)
    if not outputs:
        check_display()

    episodes = {label: rollouts.play_episode(runner, seed, state) for label, runner in runners.items()}
    trajectories = {label: episode.trajectory for label, episode in episodes.items()}
    for label, episode in episodes.items():
        print(f"{printable(label)}: {episode.summary()}", flush=True)
    if not outputs:
        show(trajectories, speed=speed, juggler=not no_juggler)
        return
    if csv is not None:
        rollouts.write_csv(episodes, csv)
    if plot is not None:
        plot_trajectory(trajectories, plot)
    if video is not None:
        print(f"Rendering {video} ...", flush=True)
        save_video(trajectories, video, speed=speed, juggler=not no_juggler)
    print("Wrote", ", ".join(str(path) for path in outputs))


def evaluate(
    policies: options.Policies = DEFAULT_POLICIES,
    episodes: Annotated[int, options.integer_option("The number of episodes for each policy.")] = 1000,
    json: Annotated[Path | None, _file("Save the results, with the return of every episode, as JSON.")] = None,
    plot: Annotated[Path | None, _file(f"Plot the results {_AS_PLOT}")] = None,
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
    arguments = options.parse_assignments(settings)
    _check_outputs(json, plot)
    json = json and writable_file(json)
    plot = plot and check_plot(plot)
    warnings.filterwarnings("ignore", "The policy .* failed")  # the report says that too
    report = comparison.evaluate(policies, env, episodes=episodes, seed=seed, env_kwargs=arguments, reference=reference)
    print(report)
    for path, write in ((json, report.save), (plot, report.plot)):
        if path is not None and report.metrics:  # if every policy has failed, an earlier file stays
            write(path)
            print(f"Wrote {path}")
    if report.errors:
        raise Exit(1)


def basin(
    plot: Annotated[Path, _file(f"Save the plot {_AS_PLOT}")],
    policies: options.Policies = DEFAULT_POLICIES,
    x: Annotated[str, Option("--x", metavar="NAME", help=f"On the horizontal axis: {_STATE_VARIABLES}.")] = "hx",
    y: Annotated[str, Option("--y", metavar="NAME", help=f"On the vertical axis: {_STATE_VARIABLES}.")] = "vx",
    resolution: Annotated[int, options.integer_option("The number of initial states along each axis.")] = 61,
    env: options.Env = None,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Plot each policy's basin of attraction.

    The plot shows from which initial states a policy reaches the orbit, which is the target motion. Two state
    variables vary on a grid, and the others start on the orbit.
    """
    env_kwargs = options.parse_assignments(settings)
    _check_outputs(plot)
    plot_basin(policies, plot, env, x=x, y=y, resolution=resolution, seed=seed, env_kwargs=env_kwargs)
    print(f"Wrote {plot}")


def sensitivity(
    plot: Annotated[Path, _file(f"Save the plot {_AS_PLOT}")],
    argument: Annotated[str, Option(metavar="NAME", help="What to vary, such as mass_spread or world.gravity.")],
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
    numbers = options.parse_numbers("--values", values)
    env_kwargs = options.parse_assignments(settings)
    _check_outputs(plot)
    name = options.canonical_setting_name(argument)
    curves = plot_sensitivity(
        policies, plot, env, argument=name, values=numbers, episodes=episodes, seed=seed, env_kwargs=env_kwargs
    )
    header = [argument, *(label_with_note(label, curves.privileges, curves.inputs) for label in curves)]
    decimals = decimals_for(point for curve in curves.values() for point in curve)
    columns = [[point.text(decimals) for point in curve] for curve in curves.values()]
    rows = zip([f"{number:g}" for number in numbers], *columns, strict=True)
    print(markdown_table(header, rows))
    print(f"Wrote {plot}")


def _check_outputs(*outputs: Path | None) -> None:
    """Refuse an output that would destroy something. `outputs` has None for each one that was not asked for."""
    paths = [user_path(output) for output in outputs if output is not None]
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("Two outputs have the same file, and one would replace the other. Give each its own file.")
    for path in paths:
        is_in_run = path.name in FILES and (path.parent / CONFIG).exists()
        if path.is_file() and (is_in_run or path.suffix.lower() in (".npz", ".zip")):
            raise ValueError(f"'{path}' is an agent or part of a run, and would be replaced. Choose another name.")
