"""A Stable-Baselines3 model on its envs: building it, advancing it, and taking its state out as plain arrays."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecNormalize

from gym_devilstick._files import stamped, unstamped, write_bytes
from gym_devilstick.agents.hyperparameters import OURS
from gym_devilstick.agents.portable import Agent, Description, signature
from gym_devilstick.agents.runs import RunConfig
from gym_devilstick.agents.vec_env import make_vec_env
from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.envs import VectorHistory, VectorResidual

FORMAT = ("checkpoint", 1)
_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class Learner:
    def __init__(self, config: RunConfig) -> None:
        self._config, h = config, config.hyperparameters
        algorithm = {"ppo": PPO, "sac": SAC}[config.algo]

        def wrap(env: VectorEnv[Any, Any, Any]) -> VectorEnv[Any, Any, Any]:
            if config.residual:
                env = VectorResidual(env, BASELINES[config.residual](env), h["residual_scale"])
            return VectorHistory(env, h["history"]) if h["history"] else env

        # An agent always learns in normalised units; its portable form speaks those of the env it is given.
        arguments = {**config.env_kwargs, **config.curriculum, "action_units": "normalized"}
        self.env = VecNormalize(
            make_vec_env(config.env_id, h["n_envs"], env_kwargs=arguments, wrapper=wrap),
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
        self.model: Any = algorithm(
            "MlpPolicy", self.env, policy_kwargs=network, seed=config.seed, device="cpu", **settings
        )

    @property
    def steps(self) -> int:
        return int(self.model.num_timesteps)

    def learn_until(self, end: int, callback: BaseCallback | None = None) -> None:
        """Train up to step `end`, from fresh episodes and seeds that depend only on the run and its step.

        So a checkpoint needs no env or generator state, and a resumed run is the same as an unbroken one.
        """
        config, model = self._config, self.model
        rate, share = config.hyperparameters["learning_rate"], end / config.steps
        model.lr_schedule = lambda remaining: rate * max(0.0, 1 - (1 - remaining) * share)
        model.set_env(self.env, force_reset=True)
        model.set_random_seed(int(np.random.SeedSequence([config.seed, self.steps]).generate_state(1)[0]))
        log_interval = 10 if config.algo == "ppo" else 50
        model.learn(end - self.steps, callback, log_interval=log_interval, reset_num_timesteps=False)

    def actor_layers(self) -> list[torch.nn.Linear]:
        policy = self.model.policy
        if self._config.algo == "ppo":
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        else:
            modules = [*policy.actor.latent_pi, policy.actor.mu]
        return [module for module in modules if isinstance(module, torch.nn.Linear)]

    def agent(self) -> Agent:
        """Return the present deterministic policy in portable form."""
        config, h = self._config, self._config.hyperparameters
        moments: Any = self.env.obs_rms
        description = Description(
            env_id=config.env_id,
            env_kwargs=config.env_kwargs,
            signature=signature(config.blueprint().task),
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
            (layer.weight.detach().numpy().copy(), layer.bias.detach().numpy().copy()) for layer in self.actor_layers()
        ]
        return Agent(description, moments.mean.copy(), np.sqrt(moments.var + self.env.epsilon), layers)

    def _moments(self) -> dict[str, Any]:
        return {"observation": self.env.obs_rms, "return": self.env.ret_rms}

    def save(self, path: Path, notes: dict[str, Any]) -> None:
        """Write all that training needs to go on, as tensors and JSON, with the caller's `notes`."""
        model = self.model
        state: dict[str, Any] = {
            "header": stamped(*FORMAT, {"steps": self.steps, "updates": model._n_updates, "notes": notes}),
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

    def load(self, path: Path) -> dict[str, Any]:
        """Take up the state that `save` wrote, and return its notes."""
        remedy = "Restore it from a copy, or delete it and resume to train again from the start."
        try:
            state = torch.load(path, weights_only=True)
            text = state["header"]
        except Exception as error:  # torch has many ways to refuse a file
            raise ValueError(f"'{path}' is damaged. {remedy}") from error
        header, model = unstamped(text, *FORMAT, path), self.model
        try:
            model.set_parameters(state["parameters"], device="cpu")
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"'{path}' does not fit the network in the run's configuration. {remedy}") from error
        model.num_timesteps, model._n_updates = header["steps"], header["updates"]
        for name, moments in self._moments().items():
            mean, variance, count = state["moments"][name]
            moments.mean, moments.var, moments.count = mean.numpy(), variance.numpy(), float(count)
        if self._config.algo == "sac":
            if model.log_ent_coef is not None:
                model.log_ent_coef.data.copy_(state["log_ent_coef"])
            for name, rows in state["replay"].items():
                getattr(model.replay_buffer, name)[: len(rows)] = rows.numpy()
            model.replay_buffer.pos, model.replay_buffer.full = state["replay_position"]
        return dict(header["notes"])
