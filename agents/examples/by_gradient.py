"""Train a policy by back-propagating the reward through the physics, and compare it with the baselines.

python agents/examples/by_gradient.py [STEPS]
"""

import sys

import jax
import jax.numpy as jnp
import optax

import gym_devilstick
from gym_devilstick.jax import make

EPISODES, WINDOW = 256, 12
updates = max(1, (int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000) // (EPISODES * WINDOW))
env = make("DevilStickPropeller-v0")


def policy(layers, obs):
    x = (obs - jnp.array([0, 0, 0, 0, 0, 0, 6.5])) / jnp.array([1, 1, 1, 1, 4, 4, 2])
    for weight, bias in layers[:-1]:
        x = jax.nn.silu(x @ weight + bias)
    return jnp.tanh(0.1 * (x @ layers[-1][0] + layers[-1][1]) + jnp.array([-0.35, 0]))


def episode_loss(layers, key):
    def step(carry, key):
        obs, state = carry
        obs, state, _, _, _, info = env.step(key, state, policy(layers, obs))
        return (obs, state), info["orbit_distance"]

    keys = jax.random.split(key, WINDOW + 1)
    _, distances = jax.lax.scan(step, env.reset(keys[0]), keys[1:])
    return jnp.log1p(16 * distances**2).mean()  # −log of the reward, which keeps a slope far from the orbit


optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(1e-2, updates)))


@jax.jit
def update(layers, moments, key):
    def loss(layers):
        return jax.vmap(episode_loss, (None, 0))(layers, jax.random.split(key, EPISODES)).mean()

    changes, moments = optimiser.update(jax.grad(loss)(layers), moments)
    return optax.apply_updates(layers, changes), moments


keys, shapes = jax.random.split(jax.random.key(0), 3), [(7, 64), (64, 64), (64, 2)]
layers = [(jax.random.normal(k, s) / s[0] ** 0.5, jnp.zeros(s[1])) for k, s in zip(keys, shapes, strict=True)]
moments = optimiser.init(layers)
for key in jax.random.split(jax.random.key(1), updates):
    layers, moments = update(layers, moments, key)


class Trained:
    def predict(self, obs):
        return policy(layers, obs)


print(gym_devilstick.evaluate({"mine": Trained(), "icpm": "icpm", "lqr": "lqr"}))
