"""Increase a disturbance while PPO trains. Then compare the agent with the baselines on a wrapped env.

python agents/examples/widening.py [STEPS]
"""

import sys
from functools import partial

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

import gym_devilstick
from gym_devilstick.agents import make_vec_env
from gym_devilstick.wrappers import VectorOrbitRelative

TASK = "DevilStickPropeller-v0"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
torch.set_num_threads(1)


class MorePushes(BaseCallback):
    """From no pushes at first, to one impulse in five from the middle of training on."""

    def _on_rollout_start(self):
        self.training_env.set_attr("push_probability", 0.2 * min(1, 2 * self.num_timesteps / steps))

    def _on_step(self):
        return True


class Gusts(gym.Wrapper):
    """Blows the stick sideways before every tenth impulse."""

    def reset(self, **options):
        self.count = 0
        return super().reset(**options)

    def step(self, action):
        self.count += 1
        if self.count % 10 == 0:
            self.unwrapped.state += [0, 0, 0, 1.5, 0, 0]
        return super().step(action)


env = make_vec_env(TASK, n_envs=64, wrapper=partial(VectorOrbitRelative, action_scale=1))
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=lambda remaining: 2e-3 * max(remaining, 0),
    n_steps=32,
    batch_size=512,
    n_epochs=5,
    gamma=0.8,
    gae_lambda=0.5,
    policy_kwargs={"log_std_init": -2},
    seed=0,
)
model.learn(steps, MorePushes())

print(gym_devilstick.evaluate({"mine": model, "icpm": "icpm", "lqr": "lqr"}, Gusts(gym.make(TASK)), episodes=200))
