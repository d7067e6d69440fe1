"""Train PPO with Stable-Baselines3 alone, and compare it with the baselines.

python agents/examples/plain_sb3.py [STEPS]
"""

import sys
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import gym_devilstick
from gym_devilstick.agents import make_vec_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
torch.set_num_threads(1)  # fastest for a network this small

env = VecNormalize(make_vec_env("DevilStickPropeller-v0", n_envs=64), gamma=0.95)
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=lambda remaining: 1e-3 * max(remaining, 0),  # held constant, PPO learns and then collapses
    n_steps=32,
    batch_size=512,
    n_epochs=5,
    gamma=0.95,
    gae_lambda=0.9,
    policy_kwargs={"log_std_init": -2},  # the orbit uses a small part of the action range
    seed=0,
    device="cpu",
)
model.learn(steps)

Path("runs/plain").mkdir(parents=True, exist_ok=True)
model.save("runs/plain/model.zip")
env.save("runs/plain/vecnormalize.pkl")  # found beside the zip when it is loaded
print(gym_devilstick.evaluate({"mine": "runs/plain/model.zip", "icpm": "icpm", "lqr": "lqr"}))
