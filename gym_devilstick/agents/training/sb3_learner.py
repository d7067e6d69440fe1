"""PPO and SAC from Stable-Baselines3: building a model, training it, and saving its state without pickle."""

from __future__ import annotations

import io
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import stable_baselines3
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from gym_devilstick.agents.training.config import RunConfig
from gym_devilstick.agents.training.counting import StepCounter, VectorCountSteps
from gym_devilstick.agents.training.reporter import Reporter
from gym_devilstick.agents.training.run_folder import RESTART_ADVICE, CheckpointHeader, Progress
from gym_devilstick.agents.training.warm_start import ParentAgent
from gym_devilstick.agents.vec_env import make_vec_env
from gym_devilstick.envs.factory.make_env import has_compiled_vector_env
from gym_devilstick.envs.types import VectorEnv
from gym_devilstick.policies.stored_agent import AgentDescription, StoredAgent, agent_wrappers
from gym_devilstick.utils.file_formats import Document
from gym_devilstick.utils.files import write_bytes
from gym_devilstick.wrappers.builder import add_wrappers
from gym_devilstick.wrappers.orbit_relative import ERROR_LIMIT, goal_feature_count
from gym_devilstick.wrappers.space_notes import read_note

_ENV_AND_NETWORK_HYPERPARAMETERS = (
    "n_envs",
    "observation",
    "action_scale",
    "spin_action",
    "history",
    "residual_scale",
    "net_arch",
    "activation",
    "log_std_init",
)
"""All other hyperparameters are arguments of the model's constructor."""
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
_REPLAY_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_SHORT_RUN_UPDATES = 100


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small are fastest on one thread. A fixed number of threads also makes results repeatable."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _make_training_env(config: RunConfig, counter: StepCounter | None) -> VecEnv:
    hyperparameters = config.hyperparameters

    def count_and_wrap(env: VectorEnv) -> VectorEnv:
        wrappers = agent_wrappers(
            env.single_action_space,
            residual=config.residual,
            residual_scale=hyperparameters["residual_scale"],
            action_scale=hyperparameters.get("action_scale"),
            estimate=config.observation == "estimate",
            spin_action=config.spin_action,
            history=hyperparameters["history"],
        )
        return add_wrappers(env if counter is None else VectorCountSteps(env, counter), wrappers)

    source: Any = config.factory().source
    env_kwargs = config.env_kwargs | config.curriculum
    if has_compiled_vector_env(source):
        env_kwargs["action_units"] = "normalized"
    return make_vec_env(source, hyperparameters["n_envs"], env_kwargs=env_kwargs, wrapper=count_and_wrap)


class SB3Learner:
    """A Stable-Baselines3 model with its envs. With `training=False`, it leaves the global random seeds unchanged."""

    def __init__(self, config: RunConfig, counter: StepCounter | None = None, *, training: bool = True) -> None:
        assert config.algorithm.sb3 is not None
        self._config = config
        self._sb3 = config.algorithm.sb3
        self._training = training
        hyperparameters = config.hyperparameters
        self.env = VecNormalize(
            _make_training_env(config, counter),
            norm_obs=config.observation == "raw",  # `OrbitRelative` has scaled its observations already
            norm_reward=self._sb3.normalize_reward,
            gamma=hyperparameters["gamma"],
        )
        policy_kwargs = {
            "net_arch": hyperparameters["net_arch"],
            "activation_fn": _ACTIVATIONS[hyperparameters["activation"]],
            # With layers this small, fused Adam makes each update much faster.
            "optimizer_kwargs": {"fused": True, "eps": self._sb3.adam_epsilon},
        }
        if "log_std_init" in hyperparameters:
            policy_kwargs["log_std_init"] = hyperparameters["log_std_init"]
        model_kwargs = {
            name: value for name, value in hyperparameters.items() if name not in _ENV_AND_NETWORK_HYPERPARAMETERS
        }
        model_class = getattr(stable_baselines3, self._sb3.class_name)
        with _one_thread():
            self.model: Any = model_class(
                "MlpPolicy",
                self.env,
                policy_kwargs=policy_kwargs,
                seed=config.seed if training else None,
                device="cpu",
                **model_kwargs,
            )

    @property
    def steps(self) -> int:
        return int(self.model.num_timesteps)

    def start_from(self, parent: ParentAgent) -> None:
        """Take the actor and the observation statistics from the agent, and the rest from its checkpoint, if any."""
        if parent.checkpoint is not None:
            state, _ = _read_checkpoint(parent.checkpoint)
            with _report_mismatch(parent.checkpoint):
                self.model.policy.load_state_dict(state["parameters"]["policy"])
                self._load_statistics(state)
        if self._training and self._config.replaces_parent_log_std():
            self.model.policy.log_std.data.fill_(self._config.hyperparameters["log_std_init"])

        agent = parent.agent
        for layer, (weight, bias) in zip(self._actor_layers(), agent.layers, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        if self.env.norm_obs:
            statistics = self._statistics()["observation"]
            statistics.mean = agent.mean.copy()
            statistics.var = np.maximum(agent.std**2 - self.env.epsilon, 0)
            statistics.count = max(statistics.count, agent.description.steps)

    def learn_until(self, end: int, reporter: Reporter | None = None) -> None:
        """Train on new episodes, with a seed that depends only on the run's seed and its current step."""
        model = self.model
        model.lr_schedule = lambda _: self._learning_rate()
        model.set_env(self.env, force_reset=True)
        model.set_random_seed(int(np.random.SeedSequence([self._config.seed, self.steps]).generate_state(1)[0]))
        reporters = [] if reporter is None else [ReporterCallback(reporter)]
        model.set_logger(Logger(None, [*reporters]))
        callbacks = reporters if self._sb3.off_policy else [*reporters, BatchedBootstrapCallback()]
        try:
            with _one_thread():
                model.learn(end - self.steps, callbacks, log_interval=self._sb3.log_interval, reset_num_timesteps=False)
        except ValueError as error:
            if "of distribution" not in str(error):  # torch.distributions says this when its parameters are NaN
                raise
            raise FloatingPointError("the policy's output is no longer finite") from error
        if not all(weights.isfinite().all() for weights in model.policy.parameters()):
            raise FloatingPointError("the weights are no longer finite")

    def _learning_rate(self) -> float:
        """Return the current learning rate, which decays linearly to 0 over the whole run."""
        config = self._config
        remaining = 1 - self.steps / config.steps
        # An update uses the rate at the end of its rollout, so the last update has a rate of 0.
        # A short run needs every update, so it stops the decay one rollout earlier.
        is_short = config.steps < _SHORT_RUN_UPDATES * config.rollout_size
        minimum = min(1.0, config.rollout_size / config.steps) if is_short else 0.0
        return float(config.hyperparameters["learning_rate"] * max(minimum, remaining))

    def _actor_layers(self) -> list[torch.nn.Linear]:
        layers = []
        for name in self._sb3.actor_modules:
            modules = self.model.policy.get_submodule(name).modules()
            layers += [module for module in modules if isinstance(module, torch.nn.Linear)]
        return layers

    def agent(self) -> StoredAgent:
        """Return the current deterministic policy as plain arrays."""
        config = self._config
        task = config.factory().task
        note = read_note(self.env.observation_space)
        description = AgentDescription(
            env_id=config.env_id,
            env_kwargs=config.env_kwargs,
            signature=task.signature,
            algo=config.algo,
            steps=self.steps,
            activation=config.hyperparameters["activation"],
            output=self._sb3.output,
            observation_clip=self.env.clip_obs if self.env.norm_obs else ERROR_LIMIT,
            history=config.hyperparameters["history"],
            residual=config.residual,
            residual_scale=config.hyperparameters["residual_scale"],
            action_scale=config.hyperparameters.get("action_scale"),
            estimate=config.observation == "estimate",
            filter_disturbances=None if note is None else note.filter_disturbances,
            spin_action=config.spin_action,
            commands=len(task.goal_names) if config.observation == "raw" else goal_feature_count(task),
        )
        layers = [
            (layer.weight.detach().numpy().copy(), layer.bias.detach().numpy().copy()) for layer in self._actor_layers()
        ]
        if not self.env.norm_obs:
            return StoredAgent(description, np.zeros(description.input_size), np.ones(description.input_size), layers)
        statistics = self._statistics()["observation"]
        return StoredAgent(description, statistics.mean.copy(), np.sqrt(statistics.var + self.env.epsilon), layers)

    def _statistics(self) -> dict[str, RunningMeanStd]:
        """Return the running statistics of `VecNormalize`."""
        if not self.env.norm_obs:
            return {"return": self.env.ret_rms}
        assert isinstance(self.env.obs_rms, RunningMeanStd)
        return {"observation": self.env.obs_rms, "return": self.env.ret_rms}

    def _load_statistics(self, state: Document) -> None:
        for name, statistics in self._statistics().items():
            mean, variance, count = state["moments"][name]
            statistics.mean = mean.numpy()
            statistics.var = variance.numpy()
            statistics.count = float(count)

    def save(self, path: Path, progress: Progress) -> None:
        """Write everything that is needed to continue training, as tensors and JSON."""
        model = self.model
        header = CheckpointHeader(self.steps, model._n_updates, progress, self._config.settings())  # noqa: SLF001
        state: Document = {"header": header.to_json(), "parameters": model.get_parameters(), "moments": {}}
        for name, statistics in self._statistics().items():
            moments = (statistics.mean, statistics.var, statistics.count)
            state["moments"][name] = [torch.tensor(np.asarray(moment)) for moment in moments]
        if self._sb3.off_policy:
            replay = model.replay_buffer
            state["log_ent_coef"] = None if model.log_ent_coef is None else model.log_ent_coef.detach()
            state["replay"] = {
                name: torch.tensor(getattr(replay, name)[: replay.size()]) for name in _REPLAY_BUFFER_ARRAYS
            }
            state["replay_position"] = (replay.pos, replay.full)
        buffer = io.BytesIO()
        torch.save(state, buffer)
        write_bytes(path, buffer.getvalue())

    def load(self, path: Path) -> CheckpointHeader:
        state, header = _read_checkpoint(path)
        model = self.model
        with _report_mismatch(path):
            model.set_parameters(state["parameters"], device="cpu")
            model.num_timesteps = header.steps
            model._n_updates = header.updates  # noqa: SLF001
            self._load_statistics(state)
            if self._sb3.off_policy:
                if model.log_ent_coef is not None:
                    model.log_ent_coef.data.copy_(state["log_ent_coef"])
                for name, rows in state["replay"].items():
                    getattr(model.replay_buffer, name)[: len(rows)] = rows.numpy()
                model.replay_buffer.pos, model.replay_buffer.full = state["replay_position"]
        return header


def _read_checkpoint(path: Path) -> tuple[Document, CheckpointHeader]:
    try:
        state = torch.load(path, weights_only=True)
        text = state["header"]
    except Exception as error:  # torch raises many types of error for a damaged file
        raise ValueError(f"'{path}' is damaged. {RESTART_ADVICE}") from error
    return state, CheckpointHeader.from_json(text, path)


@contextmanager
def _report_mismatch(path: Path) -> Iterator[None]:
    """Turn an error while a checkpoint is loaded into a model into one that names the file."""
    try:
        yield
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"'{path}' does not fit the run's configuration. If you edited that, undo the edit. {RESTART_ADVICE}"
        ) from error


class ReporterCallback(BaseCallback, KVWriter):
    """Passes the model's step count and its logged values on to our reporter."""

    def __init__(self, reporter: Reporter) -> None:
        super().__init__()
        self._reporter = reporter

    def _on_step(self) -> bool:
        if self.n_calls % 32 == 0:
            self._reporter.set_steps(self.num_timesteps)
        return True

    def write(self, key_values: Document, key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        scalars = {
            key: float(value)
            for key, value in key_values.items()
            if isinstance(value, numbers.Real) and "tensorboard" not in key_excluded[key]
        }
        self._reporter.record_scalars(scalars, step)


class BatchedBootstrapCallback(BaseCallback):
    """Adds the discounted value of the last observation to the last reward of each truncated episode.

    PPO does this itself, but it calls the critic once for each such episode. With the short episodes of our recipes,
    that takes a quarter of the training time. This callback calls the critic once for all of them.
    """

    def _on_step(self) -> bool:
        model: Any = self.model
        infos = self.locals["infos"]
        truncated = [index for index in np.flatnonzero(self.locals["dones"]) if infos[index]["TimeLimit.truncated"]]
        if truncated:
            # PPO skips an episode whose last observation has been taken out of its info.
            observations = np.stack([infos[index].pop("terminal_observation") for index in truncated])
            with torch.no_grad():
                values = model.policy.predict_values(torch.as_tensor(observations))
            self.locals["rewards"][truncated] += model.gamma * values.numpy().ravel()
        return True
