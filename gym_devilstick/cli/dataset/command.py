"""devilstick dataset."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

from typer import Option

from gym_devilstick.cli import options, parsing
from gym_devilstick.cli.dataset.minari_writer import write_dataset
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import short_name
from gym_devilstick.policies.resolve import resolve_policies
from gym_devilstick.registration import PROPELLER


def _name_for_id(label: str) -> str:
    """Turn a policy's label, which may be a path, into a name that a Minari id can contain."""
    name = re.sub(r"[^\w-]+", "-", Path(label).stem)
    return name.strip("-") or "agent"


def dataset(
    policy: options.Policy = "ekf-mpc",
    episodes: Annotated[int, options.integer_option("The number of episodes to record.")] = 1000,
    noise: Annotated[
        float,
        Option(
            metavar="STD",
            parser=parsing.parse_value,
            help="Add Gaussian noise with this standard deviation to the normalised actions, which are from -1 to 1.",
        ),
    ] = 0.0,
    dataset_id: Annotated[
        str | None,
        Option("--id", metavar="ID", help="The Minari id of the dataset.  [default: devilstick/ENV/POLICY-v0]"),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder that holds your datasets. The default is MINARI_DATASETS_PATH, or ~/.minari/datasets.",
        ),
    ] = None,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Record a Minari dataset for offline RL.

    The dataset holds the episodes of one policy, and is saved on this computer. An existing dataset is never replaced.
    """
    factory = EnvFactory(env, parsing.parse_assignments(settings))
    [(label, runner)] = resolve_policies(policy, factory, seed).items()
    name = _name_for_id(label)
    if not dataset_id:
        dataset_id = f"devilstick/{short_name(factory.env_id)}/{name}-v0"
    folder, steps = write_dataset(dataset_id, runner, name, episodes, noise, seed, out)
    print(f"Wrote {episodes} episodes ({steps} steps) to {folder}")
    advice = f"Load it with minari.load_dataset({dataset_id!r})"
    if out is not None:
        advice += f", after setting MINARI_DATASETS_PATH={out}"
    print(advice)
