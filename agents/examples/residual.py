"""Learn a correction to the paper's ICPM controller, which by itself drops one stick in ten.

python agents/examples/residual.py [STEPS]
"""

import sys

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import gym_devilstick
from gym_devilstick.agents import make_vec_env
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import VectorResidual

TASK = "DevilStickPropeller-v0"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
torch.set_num_threads(1)

env = make_vec_env(TASK, n_envs=64, wrapper=lambda envs: VectorResidual(envs, "icpm", scale=0.5))
env = VecNormalize(env, gamma=0.95)  # raw observations need normalising
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=lambda remaining: 1e-3 * max(remaining, 0),
    n_steps=32,
    batch_size=512,
    n_epochs=5,
    gamma=0.95,
    gae_lambda=0.9,
    policy_kwargs={"log_std_init": -2},
    seed=0,
)
model.learn(steps)

print(gym_devilstick.evaluate({"icpm + ppo": Wrapped(model, env), "icpm": "icpm"}, TASK))
