"""devilstick rollout."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from gym_devilstick.cli import options, parsing
from gym_devilstick.cli.options import check_outputs
from gym_devilstick.evaluation import rollouts
from gym_devilstick.evaluation.comparison import choose_env, resolve_policies
from gym_devilstick.rendering import plot_trajectory, save_video, show
from gym_devilstick.rendering.plot_style import check_plot
from gym_devilstick.rendering.video import check_display, check_speed, check_video
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.files import writable_file

DEFAULT_POLICIES = ["ekf-mpc"]


def rollout(
    policies: options.Policies = DEFAULT_POLICIES,
    video: Annotated[Path | None, Option(metavar="FILE", help="Save a video in a .mp4 or .gif file.")] = None,
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Plot the stick's path, its distance from the orbit and the actions in a .png, .pdf or .svg file.",
        ),
    ] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE", help="Save the state, action and reward of each step as CSV.")
    ] = None,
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
    setup = choose_env(policies, env, parsing.parse_assignments(settings))
    state = None if start is None else parsing.parse_numbers("--start", start)
    runners = resolve_policies(policies, setup, seed)
    if video is not None:
        video = check_video(video)
    if plot is not None:
        plot = check_plot(plot)
    if csv is not None:
        csv = writable_file(csv)
    outputs = [path for path in (csv, plot, video) if path is not None]
    check_outputs(*outputs)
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
