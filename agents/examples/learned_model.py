"""Model-based RL: learn a network that predicts the next error from the orbit, and train the policy through it.

The learner knows nothing of the physics. It is given what `OrbitRelative` gives to PPO, and is told when the command
changes. It needs the `jax` extra. 10,000 steps take about a minute.

python agents/examples/learned_model.py [STEPS]
"""

import sys
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gym_devilstick
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import History, OrbitRelative

ERRORS = 5  # An observation starts with five errors. The rest of it, the angle and the goal, tells the hit.
ENV_STEPS, MODEL_UPDATES, POLICY_UPDATES = 500, 500, 150  # in each round
BATCH, HORIZON, HIDDEN = 128, 3, [96, 96, 96]
EXPLORATION = 0.03
OPTIMISER = optax.chain(optax.clip_by_global_norm(1), optax.contrib.muon(1.0, beta=0.9, consistent_rms=0.2))


def new_network(random, inputs, outputs):
    sizes = pairwise([inputs, *HIDDEN, outputs])
    layers = [(random.normal(0, rows**-0.5, (rows, columns)), np.zeros(columns)) for rows, columns in sizes]
    layers[-1][0][:] *= 0.01
    return jax.tree.map(jnp.float32, layers)


def matrix_times(layers, inputs, deviations):
    """The network gives a matrix, which multiplies the deviations from the orbit. So on the orbit, the result is 0."""
    signal = jnp.arcsinh(inputs)
    for weights, bias in layers[:-1]:
        signal = jax.nn.silu(signal @ weights + bias)
    matrices = (signal @ layers[-1][0] + layers[-1][1]).reshape(len(inputs), -1, deviations.shape[1])
    return (matrices * deviations[:, None]).sum(axis=2)


def act(columns, policy, observations):
    return jnp.tanh(0.2 * matrix_times(policy, observations, observations[:, columns]))


def next_errors(columns, model, observations, actions):
    inputs = jnp.hstack([observations, 4 * actions])
    return matrix_times(model, inputs, jnp.hstack([observations[:, columns], 4 * actions]))


def model_loss(columns, model, _policy, data, rows):
    observations, actions, following, is_usable, _ = (each[rows] for each in data)
    misses = next_errors(columns, model, observations, actions) - following[:, :ERRORS]
    return jnp.mean(is_usable * jnp.log(0.3 + jnp.sqrt(1e-4 + jnp.sum(misses**2, axis=1))))


def policy_loss(columns, width, policy, model, data, rows):
    """Replay the hits that followed these rows, with the policy's actions and the model's errors."""
    recorded, _, following, is_usable, goes_on = data
    observations, counts, loss = recorded[rows], 1.0, 0.0
    for step in range(HORIZON):
        actions = act(columns, policy, observations)
        errors = next_errors(columns, model, observations, actions).clip(-50, 50)
        counts *= is_usable[rows + step]
        loss += jnp.mean(counts * jnp.log1p(jnp.sum(errors**2, axis=1)))
        counts *= goes_on[rows + step]
        hits = following[rows + step, ERRORS:width]
        observations = jnp.hstack([errors, hits, actions, observations])[:, : recorded.shape[1]]  # as History does
    return loss


def train(loss, network, other, data, batches, learning_rate):
    def update(carry, rows):
        network, state = carry
        directions, state = OPTIMISER.update(jax.grad(loss)(network, other, data, rows), state, network)
        return (jax.tree.map(lambda old, change: old + learning_rate * change, network, directions), state), None

    return jax.lax.scan(update, (network, OPTIMISER.init(network)), batches)[0][0]


class Policy:
    def __init__(self, act, layers):
        self.predict = lambda observations: np.asarray(act(layers, observations))


def learned_model(envs, seed, past=0):
    """The learner: collect some steps, train the model on all steps so far, train the policy, and repeat."""

    def wrap(env):
        env = OrbitRelative(env, action_scale=0.65, spin_action=True)
        return History(env, past) if past else env

    random = np.random.default_rng(seed)
    has_commands = "command" in envs.make().reset(seed=seed)[1]
    env = wrap(envs.make(max_episode_steps=24, **{"hits_per_command": 4} if has_commands else {}))
    observation, info = env.reset(seed=seed)
    size = len(observation)
    width = (size - 2 * past) // (past + 1)
    # The columns that are 0 on the orbit: each step's errors, and the earlier actions.
    columns = np.flatnonzero((np.arange(size) + 2) % (width + 2) < 2 + ERRORS)

    model = new_network(random, size + 2, ERRORS * (len(columns) + 2))
    policy = new_network(random, size, 2 * len(columns))
    choose = jax.jit(partial(act, columns))
    train_model = jax.jit(partial(train, partial(model_loss, columns)))
    train_policy = jax.jit(partial(train, partial(policy_loss, columns, width)))
    data = [np.zeros((envs.budget + HORIZON, *shape), np.float32) for shape in ([size], [2], [size], [], [])]

    for start, stop in pairwise([*range(0, envs.budget, ENV_STEPS), envs.budget]):
        for row in range(start, stop):
            noise = random.normal(0, EXPLORATION * (1 + np.linalg.norm(observation[:ERRORS])), 2)
            action = np.clip(np.asarray(choose(policy, observation[None]))[0] + noise, -1, 1)
            following, _, terminated, truncated, next_info = env.step(action)
            is_usable = next_info.get("command") == info.get("command")  # a new command makes the error jump
            goes_on = not (terminated or truncated)
            for table, value in zip(data, (observation, action, following, is_usable, goes_on), strict=True):
                table[row] = value
            observation, info = (following, next_info) if goes_on else env.reset()

        rate = 1 - start / envs.budget
        model = train_model(model, policy, data, random.integers(stop, size=(MODEL_UPDATES, BATCH)), 0.01 * rate)
        policy = train_policy(policy, model, data, random.integers(stop, size=(POLICY_UPDATES, BATCH)), 0.005 * rate)
        yield Wrapped(Policy(choose, policy), wrap)


def learned_model_with_past(envs, seed):
    """Earlier steps reveal a hidden mass, and the actions that a delay still hides."""
    yield from learned_model(envs, seed, past=3)


if __name__ == "__main__":
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    print(gym_devilstick.compare_learners({"learned model": learned_model}, "freestyle", steps=steps, seeds=1))
