"""PPO and SAC from Stable-Baselines3: building a model, training it, and saving its state."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from gym_devilstick.agents.config import Parent, RunConfig
from gym_devilstick.agents.reporter import LogScalars, diverged
from gym_devilstick.agents.vec_env import make_vec_env
from gym_devilstick.envs.making import has_compiled_vector_env
from gym_devilstick.envs.spaces import noted_wrappers
from gym_devilstick.envs.types import VectorEnv
from gym_devilstick.policies.stored_agent import StoredAgent, in_units_of
from gym_devilstick.transforms import ERROR_LIMIT
from gym_devilstick.transforms.applying import add_wrappers
from gym_devilstick.utils.file_formats import Document, report_unreadable
from gym_devilstick.utils.files import write_bytes

# All other hyperparameters are arguments of the model's constructor.
_OF_ENV = ("n_envs", "observation", "action_scale", "spin_action", "history", "residual_scale")
_OF_NETWORK = ("net_arch", "activation", "log_std_init")
_ACTOR_MODULES = {"ppo": ("mlp_extractor.policy_net", "action_net"), "sac": ("actor.latent_pi", "actor.mu")}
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


def _make_training_env(config: RunConfig) -> VecEnv:
    def wrap(env: VectorEnv) -> VectorEnv:
        return add_wrappers(env, in_units_of(env.single_action_space, config.wrappers))

    source: Any = config.setup.source
    env_kwargs = config.env_kwargs | config.curriculum
    if has_compiled_vector_env(source):
        env_kwargs["action_units"] = "normalized"
    return make_vec_env(source, config.hyperparameters["n_envs"], env_kwargs=env_kwargs, wrapper=wrap)


class SB3Learner:
    """A Stable-Baselines3 model with its envs. With `seeded=False`, it leaves the global random seeds unchanged."""

    def __init__(self, config: RunConfig, *, seeded: bool = True) -> None:
        self._config = config
        self._is_ppo = config.algo == "ppo"
        hyperparameters = config.hyperparameters
        self.env = VecNormalize(
            _make_training_env(config),
            norm_obs=config.observation == "raw",  # `OrbitRelative` has scaled its observations already
            norm_reward=self._is_ppo,
            gamma=hyperparameters["gamma"],
        )
        network = {name: value for name, value in hyperparameters.items() if name in _OF_NETWORK}
        network["activation_fn"] = _ACTIVATIONS[network.pop("activation")]
        # With layers this small, fused Adam makes each update much faster.
        network["optimizer_kwargs"] = {"fused": True, "eps": 1e-5 if self._is_ppo else 1e-8}
        others = {name: value for name, value in hyperparameters.items() if name not in _OF_ENV + _OF_NETWORK}
        algorithm = PPO if self._is_ppo else SAC
        seed = config.seed if seeded else None
        with _one_thread():
            self.model: Any = algorithm("MlpPolicy", self.env, policy_kwargs=network, seed=seed, device="cpu", **others)
        self._statistics: dict[str, Any] = {"return": self.env.ret_rms}
        if self.env.norm_obs:
            self._statistics["observation"] = self.env.obs_rms

    @property
    def updates(self) -> int:
        return int(self.model._n_updates)  # noqa: SLF001

    @property
    def steps(self) -> int:
        return int(self.model.num_timesteps)

    def start_from(self, parent: Parent) -> None:
        """Take the actor and the observation statistics from the agent, and the rest from its checkpoint, if any."""
        if parent.checkpoint is not None:
            with report_unreadable(parent.checkpoint):
                state = torch.load(parent.checkpoint, weights_only=True)
                self.model.policy.load_state_dict(state["parameters"]["policy"])
                self._load_statistics(state)
        if self._config.resets_log_std:
            self.model.policy.log_std.data.fill_(self._config.hyperparameters["log_std_init"])

        agent = parent.agent
        for layer, (weight, bias) in zip(self._actor_layers(), agent.layers, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
        if self.env.norm_obs:
            statistics = self._statistics["observation"]
            statistics.mean = agent.mean.copy()
            statistics.var = np.maximum(agent.std**2 - self.env.epsilon, 0)
            statistics.count = max(statistics.count, agent.description.steps)

    def learn_until(self, end: int, log: LogScalars) -> int:
        """Train until `steps` reaches `end`, and return how many sticks were dropped.

        The episodes are new, with a seed that depends only on the run's seed and its current step.
        """
        model = self.model
        model.lr_schedule = lambda _: self._learning_rate()
        model.set_env(self.env, force_reset=True)
        model.set_random_seed(int(np.random.SeedSequence([self._config.seed, self.steps]).generate_state(1)[0]))
        callback = _Callback(log, bootstraps=self._is_ppo)
        log_interval = 10 if self._is_ppo else 50  # in rollouts, and in episodes
        model.set_logger(Logger(None, [callback]))
        try:
            with _one_thread():
                model.learn(end - self.steps, callback, log_interval=log_interval, reset_num_timesteps=False)
        except ValueError as error:
            if "of distribution" not in str(error):  # torch.distributions says this when its parameters are NaN
                raise
            raise diverged(end, "the policy's output is no longer finite") from error
        if not all(weights.isfinite().all() for weights in model.policy.parameters()):
            raise diverged(end, "the weights are no longer finite")
        return callback.drops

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
        for name in _ACTOR_MODULES[self._config.algo]:
            modules = self.model.policy.get_submodule(name).modules()
            layers += [module for module in modules if isinstance(module, torch.nn.Linear)]
        return layers

    def agent(self) -> StoredAgent:
        clip = self.env.clip_obs if self.env.norm_obs else ERROR_LIMIT
        activation = self._config.hyperparameters["activation"]
        description = self._config.describe(self.steps, activation, "clip" if self._is_ppo else "tanh", clip)
        noted = dict(noted_wrappers(self.env.observation_space))
        for name, arguments in description.wrappers:
            arguments.update(noted.get(name, {}))  # a filter keeps the disturbances that it expected in training
        layers = [
            (layer.weight.detach().numpy().copy(), layer.bias.detach().numpy().copy()) for layer in self._actor_layers()
        ]
        if not self.env.norm_obs:
            input_size = layers[0][0].shape[1]
            return StoredAgent(description, np.zeros(input_size), np.ones(input_size), layers)
        statistics = self._statistics["observation"]
        return StoredAgent(description, statistics.mean.copy(), np.sqrt(statistics.var + self.env.epsilon), layers)

    def _load_statistics(self, state: Document) -> None:
        for name, statistics in self._statistics.items():
            mean, variance, count = state["moments"][name]
            statistics.mean = mean.numpy()
            statistics.var = variance.numpy()
            statistics.count = float(count)

    def save(self, path: Path, header: str) -> None:
        model = self.model
        state: Document = {"header": header, "parameters": model.get_parameters(), "moments": {}}
        for name, statistics in self._statistics.items():
            moments = (statistics.mean, statistics.var, statistics.count)
            state["moments"][name] = [torch.tensor(np.asarray(moment)) for moment in moments]
        if not self._is_ppo:
            replay = model.replay_buffer
            state["log_ent_coef"] = None if model.log_ent_coef is None else model.log_ent_coef.detach()
            state["replay"] = {
                name: torch.tensor(getattr(replay, name)[: replay.size()]) for name in _REPLAY_BUFFER_ARRAYS
            }
            state["replay_position"] = (replay.pos, replay.full)
        buffer = io.BytesIO()
        torch.save(state, buffer)
        write_bytes(path, buffer.getvalue())

    def load(self, path: Path, steps: int, updates: int) -> None:
        state = torch.load(path, weights_only=True)
        model = self.model
        model.set_parameters(state["parameters"], device="cpu")
        model.num_timesteps = steps
        model._n_updates = updates  # noqa: SLF001
        self._load_statistics(state)
        if not self._is_ppo:
            if model.log_ent_coef is not None:
                model.log_ent_coef.data.copy_(state["log_ent_coef"])
            for name, rows in state["replay"].items():
                getattr(model.replay_buffer, name)[: len(rows)] = rows.numpy()
            model.replay_buffer.pos, model.replay_buffer.full = state["replay_position"]


class _Callback(BaseCallback, KVWriter):
    """Counts the drops, and passes the model's logged values on.

    If it `bootstraps`, it adds the discounted value of a truncated episode's last observation to its last reward. PPO
    does that itself, but calls the critic once for each episode, which takes a quarter of the training time.
    """

    def __init__(self, log: LogScalars, bootstraps: bool) -> None:
        super().__init__()
        self.drops = 0
        self._log = log
        self._bootstraps = bootstraps

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        ended = np.flatnonzero(self.locals["dones"])
        truncated = [index for index in ended if infos[index]["TimeLimit.truncated"]]
        self.drops += len(ended) - len(truncated)
        if truncated and self._bootstraps:
            model: Any = self.model
            # PPO skips an episode whose last observation has been taken out of its info.
            observations = np.stack([infos[index].pop("terminal_observation") for index in truncated])
            with torch.no_grad():
                values = model.policy.predict_values(torch.as_tensor(observations))
            self.locals["rewards"][truncated] += model.gamma * values.numpy().ravel()
        return True

    def write(self, key_values: Document, key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        shown = [key for key in key_values if "tensorboard" not in key_excluded[key]]
        self._log({key: float(key_values[key]) for key in shown}, step)
