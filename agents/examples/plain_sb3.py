"""Train PPO with Stable-Baselines3 alone, and compare it with the baselines.

python agents/examples/plain_sb3.py [STEPS]
"""

import sys
from functools import partial
from pathlib import Path

import torch
from stable_baselines3 import PPO

import gym_devilstick
from gym_devilstick.agents import make_vec_env
from gym_devilstick.wrappers import VectorOrbitRelative

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
torch.set_num_threads(1)  # fastest for a network this small

env = make_vec_env(
    "DevilStickPropeller-v0",
    n_envs=64,
    env_kwargs={"max_episode_steps": 20},  # most reward is lost in the first steps
    wrapper=partial(VectorOrbitRelative, action_scale=1),
)
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=lambda remaining: 2e-3 * max(remaining, 0),  # with a constant rate, PPO collapses
    n_steps=32,
    batch_size=512,
    n_epochs=5,
    gamma=0.8,
    gae_lambda=0.5,
    policy_kwargs={"log_std_init": -2},  # the orbit uses a small part of the action range
    seed=0,
    device="cpu",
)
model.learn(steps)

Path("runs/plain").mkdir(parents=True, exist_ok=True)
model.save("runs/plain/model.zip")
print(gym_devilstick.evaluate({"mine": "runs/plain/model.zip", "icpm": "icpm", "lqr": "lqr"}))
