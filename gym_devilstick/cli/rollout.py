"""devilstick rollout, play and paper."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Option

from gym_devilstick.cli import options, parsing
from gym_devilstick.evaluation import rollouts
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.policies.resolve import resolve_policies
from gym_devilstick.registration import PROPELLER
from gym_devilstick.rendering import plot_trajectory, save_video, show
from gym_devilstick.rendering.plot_style import check_plot
from gym_devilstick.rendering.video import check_display, check_video
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.files import check_distinct, writable_file


def rollout(
    policies: options.Policies,
    video: Annotated[Path | None, Option(metavar="F.mp4|F.gif", help="Write a video at true speed.")] = None,
    plot: Annotated[Path | None, Option(metavar="F.png", help="Plot the path, the error and the inputs.")] = None,
    csv: Annotated[Path | None, Option(metavar="F.csv", help="Write a row for each impulse.")] = None,
    start: options.Start = None,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Play one episode, in a window unless an output is named. Several policies play side by side."""
    factory = EnvFactory(env, parsing.parse_assignments(settings))
    state = None if start is None else parsing.parse_numbers("--start", start)
    played = resolve_policies(policies, factory, seed)
    video, plot, csv = video and check_video(video), plot and check_plot(plot), csv and writable_file(csv)
    check_distinct(video, plot, csv)
    factory.single().reset(seed=seed, options=None if state is None else {"state": state})
    if not (video or plot or csv):
        check_display()

    episodes = {name: rollouts.rollout(policy, seed, state) for name, policy in played.items()}
    trajectories = {name: episode.trajectory for name, episode in episodes.items()}
    for name, episode in episodes.items():
        print(f"{printable(name)}: {episode.summary()}", flush=True)
    if csv:
        rollouts.write_csv(episodes, csv)
    if plot:
        plot_trajectory(trajectories, plot)
    if video:
        print(f"Drawing {video} ...", flush=True)
        save_video(trajectories, video)
    if written := [str(path) for path in (csv, plot, video) if path]:
        print("Wrote", ", ".join(written))
    else:
        show(trajectories)
