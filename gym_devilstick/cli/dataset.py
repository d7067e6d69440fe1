"""devilstick dataset."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated

from typer import Option

from gym_devilstick.cli import options, parsing
from gym_devilstick.datasets.minari_writer import write_dataset
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.factory.env_ids import short_name
from gym_devilstick.policies.resolve import resolve_policies
from gym_devilstick.registration import PROPELLER


def dataset(
    policy: options.Policy,
    episodes: options.Episodes = 1000,
    noise: Annotated[
        float, Option(metavar="STD", parser=parsing.parse_value, help="Gaussian action noise, in normalised units.")
    ] = 0.0,
    dataset_id: Annotated[str | None, Option("--id", metavar="ID", help="Else devilstick/TASK/POLICY-v0.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="The root of datasets; else Minari's own.")] = None,
    env: options.Env = PROPELLER,
    seed: options.Seed = 0,
    settings: options.Settings = None,
) -> None:
    """Record a policy's episodes as a local Minari dataset."""
    factory = EnvFactory(env, parsing.parse_assignments(settings))
    ((label, runner),) = resolve_policies(policy, factory, seed).items()
    name = re.sub(r"[^\w-]+", "-", Path(label).stem).strip("-") or "agent"
    dataset_id = dataset_id or f"devilstick/{short_name(factory.env_id)}/{name}-v0"
    folder, steps = write_dataset(dataset_id, runner, name, episodes, noise, seed, out)
    where = f", with MINARI_DATASETS_PATH={out}" if out else ""
    print(f"Wrote {episodes} episodes ({steps} steps) to {folder}")
    print(f"Open it by minari.load_dataset({dataset_id!r}){where}")
