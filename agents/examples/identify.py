"""Recover a stick's hidden mass and friction from one recorded episode, by differentiating the physics.

python agents/examples/identify.py
"""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

import gym_devilstick
from gym_devilstick.jax import make

TASK = "DevilStickPropeller-v0"

# Record an episode through noisy sensors. Only the observations and the actions are kept.
real = gym.make(TASK, mass_spread=0.15, max_friction=0.1, position_noise=0.005, velocity_noise=0.05, spin_noise=0.05)
policy, memory = gym_devilstick.load_policy("ekf-lqr", real), None
observations, actions = [real.reset(seed=1)[0]], []
for _ in range(120):
    action, memory = policy.predict(observations[-1], memory)
    actions.append(action)
    observations.append(real.step(action)[0])

model = make(TASK)
starts, reached = model.task.state_of(observations[:-1]), np.array(observations[1:])
noise = jnp.array([0.005, 0.005, 1, 1, 0.05, 0.05, 0.05])

# An episode draws its friction as a share of max_friction. With one key, that share is always the same.
key = jax.random.key(0)
unit = model.world._replace(max_friction=1.0)
share = model.hidden(model.reset(key, unit, starts[0])[1], unit)["friction"]


def residuals(guess):
    """Predict each flight from the observation before it."""
    mass, friction = guess
    inertia = model.world.inertia * mass / model.world.mass
    world = model.world._replace(mass=mass, inertia=inertia, max_friction=friction / share)

    def predicted(start, action):
        return model.step(key, model.reset(key, world, start)[1], action, world)[0]

    return ((jax.vmap(predicted)(starts, jnp.array(actions)) - reached) / noise).ravel()


@jax.jit
def gauss_newton(guess):
    return guess - jnp.linalg.lstsq(jax.jacfwd(residuals)(guess), residuals(guess))[0]


guess = jnp.array([0.1, 0.05])
for _ in range(5):
    guess = gauss_newton(guess)

for name, found in zip(("mass", "friction"), guess, strict=True):
    print(f"{name}: found {found:.4f}, true {real.get_wrapper_attr('hidden')[name]:.4f}")
