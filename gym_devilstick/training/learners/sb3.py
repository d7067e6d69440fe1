"""A Stable-Baselines3 model on its envs: building it, advancing it, and taking its state out as plain arrays."""

from __future__ import annotations

import io
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector.utils import batch_space
from gymnasium.wrappers.vector import TransformAction
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize

from gym_devilstick.envs import VectorHistory, VectorResidual, spaces
from gym_devilstick.envs.types import VectorEnv
from gym_devilstick.factory.make_env import has_compiled_vector_env
from gym_devilstick.policies.stored_agent import AgentDescription, StoredAgent
from gym_devilstick.sb3.vec_env import make_vec_env
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.hyperparameters import OURS
from gym_devilstick.training.monitor import Monitor
from gym_devilstick.training.recipes import recipe
from gym_devilstick.training.run_folder import CHECKPOINT_FORMAT, RESTART, Header, Progress
from gym_devilstick.training.warm_start import ParentAgent
from gym_devilstick.utils.file_formats import Document, parse_record
from gym_devilstick.utils.files import write_bytes
from gym_devilstick.utils.run_files import CHECKPOINT

_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class _Reporter(BaseCallback, KVWriter):
    def __init__(self, monitor: Monitor) -> None:
        super().__init__()
        self._monitor = monitor

    def _on_step(self) -> bool:
        if self.n_calls % 32 == 0:
            self._monitor.advance(self.num_timesteps)
        return True

    def write(self, key_values: Document, key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        shown = (key for key in key_values if "tensorboard" not in key_excluded[key])
        self._monitor.record({key: key_values[key] for key in shown if isinstance(key_values[key], numbers.Real)}, step)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small are fastest on one thread, and a fixed count keeps results repeatable."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _wrapped(config: RunConfig, env: VectorEnv) -> VectorEnv:
    """An agent always learns in normalised units; its portable form speaks those of the env it is given."""
    h, unit = config.hyperparameters, Box(-1, 1, (2,), np.float32)
    if config.residual:
        env = VectorResidual(env, config.residual, h["residual_scale"])
    elif env.single_action_space != unit:
        own = spaces.action_space(config.factory().definition)
        env = TransformAction(env, partial(spaces.from_normalised, space=own), batch_space(unit, env.num_envs), unit)
    return VectorHistory(env, h["history"]) if h["history"] else env


class Learner:
    checkpoint = CHECKPOINT

    def __init__(self, config: RunConfig, *, training: bool = True) -> None:
        self._training = training
        self._config, h, source = config, config.hyperparameters, config.factory().source
        arguments = (
            config.env_kwargs
            | config.curriculum
            | ({"action_units": "normalized"} if has_compiled_vector_env(source) else {})
        )
        self.env = VecNormalize(
            make_vec_env(source, h["n_envs"], env_kwargs=arguments, wrapper=partial(_wrapped, config)),  # type: ignore[arg-type]
            norm_reward=config.algo == "ppo",
            gamma=h["gamma"],
        )
        network = {
            "net_arch": h["net_arch"],
            "activation_fn": {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}[h["activation"]],
            # With layers this small, the fused Adam step saves a good part of each update.
            "optimizer_kwargs": {"fused": True, "eps": 1e-5 if config.algo == "ppo" else 1e-8},
            **{name: h[name] for name in h.keys() & {"log_std_init"}},
        }
        settings = {name: value for name, value in h.items() if name not in OURS}
        with _one_thread():
            self.model: Any = {"ppo": PPO, "sac": SAC}[config.algo](
                "MlpPolicy",
                self.env,
                policy_kwargs=network,
                seed=config.seed if training else None,
                device="cpu",
                **settings,
            )

    @property
    def steps(self) -> int:
        return int(self.model.num_timesteps)

    def start_from(self, parent: ParentAgent) -> None:
        """Take the actor and the statistics from the agent, and the critic from its checkpoint if it has one."""
        agent = parent.agent
        if parent.checkpoint is not None:
            state = _read(parent.checkpoint)[0]
            with _fitting(parent.checkpoint):
                self.model.policy.load_state_dict(state["parameters"]["policy"])
                self._set_moments(state)
        usual = recipe(self._config.factory().nearest_task_id, self._config.algo)[1].get("log_std_init")
        if self._training and (asked := self._config.hyperparameters.get("log_std_init")) != usual:
            self.model.policy.log_std.data.fill_(asked)
        for layer, (weight, bias) in zip(self._actor_layers(), agent.layers, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        seen = self._moments()["observation"]
        seen.mean, seen.var = agent.mean.copy(), np.maximum(agent.std**2 - self.env.epsilon, 0)
        seen.count = max(seen.count, agent.description.steps)

    def learn_until(self, end: int, monitor: Monitor | None = None) -> None:
        """Train from fresh episodes, and seeds that depend only on the run and its step."""
        config, model = self._config, self.model
        # An update takes the rate at the end of its rollout, so the last has 0. A short run cannot spare it.
        least = min(1.0, config.rollout_size / config.steps) * (100 * config.rollout_size > config.steps)
        rate = config.hyperparameters["learning_rate"]
        model.lr_schedule = lambda _: rate * max(least, 1 - self.steps / config.steps)
        model.set_env(self.env, force_reset=True)
        model.set_random_seed(int(np.random.SeedSequence([config.seed, self.steps]).generate_state(1)[0]))
        reporter = None if monitor is None else _Reporter(monitor)
        model.set_logger(Logger(None, [reporter] if reporter else []))
        try:
            with _one_thread():
                log_interval = 10 if config.algo == "ppo" else 50
                model.learn(end - self.steps, reporter, log_interval=log_interval, reset_num_timesteps=False)
        except ValueError as error:
            if "of distribution" not in str(error):  # torch's own check of what the network gives
                raise
            raise FloatingPointError("the policy's output is no longer finite") from error
        if not all(weights.isfinite().all() for weights in model.policy.parameters()):
            raise FloatingPointError("the weights are no longer finite")

    def _actor_layers(self) -> list[torch.nn.Linear]:
        policy = self.model.policy
        if self._config.algo == "ppo":
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        else:
            modules = [*policy.actor.latent_pi, policy.actor.mu]
        return [module for module in modules if isinstance(module, torch.nn.Linear)]

    def agent(self) -> StoredAgent:
        """Return the present deterministic policy in portable form."""
        config, h, seen = self._config, self._config.hyperparameters, self._moments()["observation"]
        description = AgentDescription(
            env_id=config.env_id,
            env_kwargs=config.env_kwargs,
            signature=config.factory().definition.signature,
            algo=config.algo,
            steps=self.steps,
            activation=h["activation"],
            output="clip" if config.algo == "ppo" else "tanh",
            observation_clip=self.env.clip_obs,
            history=h["history"],
            residual=config.residual,
            residual_scale=h["residual_scale"],
        )
        layers = [
            (each.weight.detach().numpy().copy(), each.bias.detach().numpy().copy()) for each in self._actor_layers()
        ]
        return StoredAgent(description, seen.mean.copy(), np.sqrt(seen.var + self.env.epsilon), layers)

    def _moments(self) -> dict[str, RunningMeanStd]:
        assert isinstance(self.env.obs_rms, RunningMeanStd)
        return {"observation": self.env.obs_rms, "return": self.env.ret_rms}

    def _set_moments(self, state: Document) -> None:
        for name, moments in self._moments().items():
            mean, variance, count = state["moments"][name]
            moments.mean, moments.var, moments.count = mean.numpy(), variance.numpy(), float(count)

    def save(self, path: Path, progress: Progress) -> None:
        """Write all that training needs to go on, as tensors and JSON."""
        model = self.model
        state: Document = {
            "header": Header(self.steps, model._n_updates, progress, self._config.settings()).text(),  # noqa: SLF001
            "parameters": model.get_parameters(),
            "moments": {
                name: [torch.tensor(np.asarray(part)) for part in (moments.mean, moments.var, moments.count)]
                for name, moments in self._moments().items()
            },
        }
        if self._config.algo == "sac":
            replay = model.replay_buffer
            state["log_ent_coef"] = None if model.log_ent_coef is None else model.log_ent_coef.detach()
            state["replay"] = {name: torch.tensor(getattr(replay, name)[: replay.size()]) for name in _REPLAY}
            state["replay_position"] = (replay.pos, replay.full)
        buffer = io.BytesIO()
        torch.save(state, buffer)
        write_bytes(path, buffer.getvalue())

    def load(self, path: Path) -> Header:
        (state, header), model = _read(path), self.model
        with _fitting(path):
            model.set_parameters(state["parameters"], device="cpu")
            model.num_timesteps, model._n_updates = header.steps, header.updates  # noqa: SLF001
            self._set_moments(state)
            if self._config.algo == "sac":
                if model.log_ent_coef is not None:
                    model.log_ent_coef.data.copy_(state["log_ent_coef"])
                for name, rows in state["replay"].items():
                    getattr(model.replay_buffer, name)[: len(rows)] = rows.numpy()
                model.replay_buffer.pos, model.replay_buffer.full = state["replay_position"]
        return header


def _read(path: Path) -> tuple[Document, Header]:
    try:
        state = torch.load(path, weights_only=True)
        text = state["header"]
    except Exception as error:  # torch has many ways to refuse a file
        raise ValueError(f"'{path}' is damaged. {RESTART}") from error
    return state, parse_record(Header, CHECKPOINT_FORMAT.parse(text, path), path)


@contextmanager
def _fitting(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"'{path}' does not fit the run's configuration. If that was edited, undo it. {RESTART}"
        ) from error
