"""A new run that starts from another agent's weights."""

from __future__ import annotations

import hashlib
import warnings
from pathlib import Path
from typing import NamedTuple

from gym_devilstick.baselines.registry import BASELINES, canonical_name
from gym_devilstick.envs.types import Arguments
from gym_devilstick.factory.env_factory import EnvFactory
from gym_devilstick.factory.env_ids import strip_module
from gym_devilstick.factory.make_env import EnvSource, merge_arguments
from gym_devilstick.policies.load import ALGORITHMS, agent_file
from gym_devilstick.policies.stored_agent import StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import PROPELLER
from gym_devilstick.training.config import RunConfig, check_algorithm, describe_differences
from gym_devilstick.training.recipes import recipe
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.run_files import CHECKPOINT, CONFIG, POLICY


class ParentAgent(NamedTuple):
    """An agent, and the checkpoint that holds its critic, if it is a run's."""

    name: str
    agent: StoredAgent
    checkpoint: Path | None

    @classmethod
    def load(cls, given: PathLike, source: EnvSource | None) -> ParentAgent:
        """`source` chooses among the pretrained agents."""
        if isinstance(given, str) and canonical_name(given) in BASELINES:
            raise ValueError(
                f"{given} is a controller, and has no weights. To learn a correction to it, use --residual."
            )
        path = agent_file(given, EnvFactory(source or PROPELLER).single()).resolve()
        if path.suffix.lower() == ".zip":
            raise ValueError(f"'{given}' is Stable-Baselines3's own file. Load it there, or name a run folder.")
        agent, checkpoint = StoredAgent.load(path), path.with_name(CHECKPOINT)
        name = canonical_name(given) if isinstance(given, str) and canonical_name(given) in ALGORITHMS else str(path)
        return cls(name, agent, checkpoint if path.name == POLICY and checkpoint.exists() else None)

    @property
    def digest(self) -> str:
        return hashlib.sha256(b"".join(part.tobytes() for layer in self.agent.layers for part in layer)).hexdigest()[
            :16
        ]

    def network(self) -> Document:
        """Return the hyperparameters that its weights fix."""
        d = self.agent.description
        widths = [len(bias) for _, bias in self.agent.layers[:-1]]
        if d.algo == "apg":
            return {"net_arch": widths, "memory": d.memory}
        scale = {"residual_scale": d.residual_scale} if d.residual else {}
        return {"net_arch": widths, "activation": d.activation, "history": d.history, **scale}

    def make_config(
        self, source: EnvSource | None, env_kwargs: Arguments | None, hyperparameters: Arguments | None, given: Document
    ) -> RunConfig:
        """Return a run with this agent's network, on its task unless another is given."""
        d, network = self.agent.description, self.network()
        if source is None:
            beside = Path(self.name).with_name(CONFIG)
            own = Path(self.name).name == POLICY and beside.exists()
            source = RunConfig.load(beside).factory().source if own else d.env_id
        if strip_module(EnvFactory(source).env_id) == strip_module(d.env_id):
            env_kwargs = merge_arguments(d.env_kwargs, env_kwargs)
        fixed: Document = {"algo": d.algo, "residual": d.residual}
        asked = {"algo": check_algorithm(given.get("algo", d.algo))}
        if asked["algo"] == d.algo:
            tuned = {**network, **(hyperparameters or {})}
            config = RunConfig.from_recipe(source, **fixed | given, env_kwargs=env_kwargs, hyperparameters=tuned)
            asked = config.settings()
        has = {name: value for name, value in (fixed | network).items() if name in asked}
        if unfit := describe_differences(has, {name: asked[name] for name in has}):
            raise ValueError(
                f"The networks do not fit: '{self.name}' has {unfit}. Leave that out, or start without --from."
            )
        StoredAgentPolicy(config.factory().single(), self.agent, f"'{self.name}'")
        config.parent, config.parent_digest = self.name, self.digest
        return config

    def warn_if_memory_is_missing(self, config: RunConfig) -> None:
        usual, network = recipe(config.factory().nearest_task_id, config.algo)[1], self.network()
        for name in ("history", "memory"):
            if usual.get(name) and not network[name]:
                warnings.warn(
                    f"This task's recipe has {name}={usual[name]}, and '{self.name}' has none. The run keeps its "
                    "network, which cannot tell what stick it holds. For the recipe's, start without --from.",
                    stacklevel=3,
                )
