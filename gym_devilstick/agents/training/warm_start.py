"""Starting a new run from the weights of a trained agent, which is called its parent."""

from __future__ import annotations

import hashlib
import warnings
from pathlib import Path
from typing import NamedTuple

from gym_devilstick.agents.training.algorithms import ALGORITHMS, check_algorithm
from gym_devilstick.agents.training.config import RunConfig, describe_differences
from gym_devilstick.agents.training.recipes import recipe
from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.envs.factory.env_factory import EnvFactory
from gym_devilstick.envs.factory.env_ids import find_task
from gym_devilstick.envs.factory.make_env import EnvSource
from gym_devilstick.policies.compatibility import check_compatibility
from gym_devilstick.policies.load import agent_file, parse_name
from gym_devilstick.policies.requirements import LoadedPolicy, requirements_of_agent
from gym_devilstick.policies.stored_agent import PRETRAINED, StoredAgent, StoredAgentPolicy
from gym_devilstick.registration import PROPELLER
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.files import PathLike
from gym_devilstick.utils.run_files import CHECKPOINT, CONFIG, POLICY


class ParentAgent(NamedTuple):
    """A trained agent that a run can start from.

    Attributes:
        name: The name of a pretrained agent, or the absolute path of the agent's file.
        checkpoint: The file that holds the critic, if the agent is in the folder of a PPO or SAC run.
    """

    name: str
    agent: StoredAgent
    checkpoint: Path | None

    @classmethod
    def load(cls, name_or_path: PathLike, source: EnvSource | None) -> ParentAgent:
        """Load an agent. For a name such as "ppo", the env `source` selects among the pretrained agents."""
        parsed = parse_name(name_or_path)
        if parsed is not None and parsed.name in BASELINES:
            raise ValueError(
                f"{name_or_path} is a controller, and has no weights. To learn a correction to it, use --residual."
            )
        path = agent_file(name_or_path, EnvFactory(source or PROPELLER).single()).resolve()
        if path.suffix.lower() == ".zip":
            raise ValueError(
                f"'{name_or_path}' is a Stable-Baselines3 file. Load it with that library, or name a run folder."
            )
        checkpoint = path.with_name(CHECKPOINT)
        has_checkpoint = path.name == POLICY and checkpoint.exists()
        return cls(
            name=str(path if parsed is None else parsed),
            agent=StoredAgent.load(path),
            checkpoint=checkpoint if has_checkpoint else None,
        )

    @property
    def digest(self) -> str:
        """A hash of the weights."""
        weights = b"".join(array.tobytes() for layer in self.agent.layers for array in layer)
        return hashlib.sha256(weights).hexdigest()[:16]

    def earlier_versions(self, source: EnvSource) -> list[ParentAgent]:
        """Return the pretrained agents that had this agent's name in earlier releases."""
        if parse_name(self.name) is None:
            return []
        file_name = agent_file(self.name, EnvFactory(source).single()).name
        return [ParentAgent.load(path, None) for path in sorted(PRETRAINED.glob(f"*/{file_name}"))]

    def run_config(self) -> RunConfig | None:
        """Return the configuration of the run that trained this agent, if the agent is in a run folder."""
        path = Path(self.name)
        if path.name == POLICY and path.with_name(CONFIG).exists():
            return RunConfig.load(path.with_name(CONFIG))
        return None

    def architecture(self) -> Document:
        """Return the hyperparameters that the trained network fixes."""
        description = self.agent.description
        values = {
            "net_arch": [len(bias) for _, bias in self.agent.layers[:-1]],
            "activation": description.activation,
            "history": description.history,
            "memory": description.memory,
            "observation": description.observation,
        }
        algorithm = ALGORITHMS[check_algorithm(description.algo)]
        architecture: Document = {name: values[name] for name in algorithm.architecture}
        if description.observation != "raw":
            architecture["spin_action"] = description.spin_action
        if description.residual:
            architecture["residual_scale"] = description.residual_scale
        if description.action_scale is not None:
            architecture["action_scale"] = description.action_scale
        return architecture

    def check_algorithm(self, algo: str) -> None:
        self._check_equal({"algo": self.agent.description.algo}, {"algo": algo})

    def check_network(self, settings: Document) -> None:
        """Refuse settings that describe another network than this agent's."""
        self.check_algorithm(settings["algo"])
        self._check_equal({"residual": self.agent.description.residual, **self.architecture()}, settings)

    def check_fits(self, config: RunConfig) -> None:
        """Refuse a run whose network or spaces differ from this agent's."""
        self.check_network(config.settings() | {"observation": config.observation, "spin_action": config.spin_action})
        task = config.factory().task
        policy = StoredAgentPolicy(task, self.agent)
        loaded = LoadedPolicy(policy, f"'{self.name}'", requirements_of_agent(policy))
        check_compatibility(loaded, task, warn_of_task=False)

    def _check_equal(self, own: Document, settings: Document) -> None:
        requested = {name: settings.get(name) for name in own}
        if differences := describe_differences(own, requested):
            raise ValueError(
                f"The networks do not fit: '{self.name}' has {differences}. "
                "Leave out that setting, or start without --from."
            )

    def warn_if_memory_is_missing(self, config: RunConfig) -> None:
        """Warn if the task's recipe uses past observations and this agent does not."""
        record = find_task(config.factory().single(), to_train=True)
        tuned = recipe(record.id, config.algo, config.observation).hyperparameters
        architecture = self.architecture()
        for name in ("history", "memory"):
            if tuned.get(name) and not architecture[name]:
                warnings.warn(
                    f"This task's recipe has {name}={tuned[name]}, and '{self.name}' has none. The run keeps that "
                    "agent's network, which cannot infer hidden parameters or compensate for a delay. "
                    "To use the recipe's network, start without --from.",
                    stacklevel=3,
                )
