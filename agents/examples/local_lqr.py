"""Learn to juggle in a few hundred steps: fit local linear models to the data, and play their LQR.

The idea is that of Schaal and Atkeson's devil-sticking robot (1994). The learner knows nothing of the physics. It is
given only what `OrbitRelative` gives to PPO: the error from the orbit, the angle, and the orbit's own action.

python agents/examples/local_lqr.py [SEEDS]
"""

import sys

import numpy as np

import gym_devilstick
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import History, OrbitRelative

ERRORS = 5  # An observation starts with five errors. The rest of it, the angle and any command, tells the hit.
PAST = 3  # Earlier steps reveal a hidden mass, and the actions that a delay still hides.
STATE_SIZE = ERRORS + PAST * (2 + ERRORS)
ACTION_COST = 10
EXPLORATION = 0.02
WITH_PAST, WITHOUT_PAST = 0.1, 1e9  # The ridge penalty on the earlier steps.


def wrap(env):
    return History(OrbitRelative(env, action_scale=1), PAST)


def split(observations):
    """Return the states of a batch (the errors, then each earlier action and its errors), and its hits."""
    width = (observations.shape[1] - 2 * PAST) // (PAST + 1)
    past = observations[:, width:].reshape(-1, PAST, 2 + width)[:, :, : 2 + ERRORS]
    states = np.hstack([observations[:, :ERRORS], past.reshape(len(past), -1)], dtype=float)
    return states, observations[:, ERRORS:width]


def fit_models(rows, count, inputs, next_errors, weights, past_penalty):
    """Return a matrix for each hit that predicts the next errors from (state, action), by weighted ridge regression."""
    penalties = np.diag([0.01] * ERRORS + [past_penalty] * (STATE_SIZE - ERRORS) + [1e-4] * 2)
    models = np.zeros((count, ERRORS, STATE_SIZE + 2))
    for row in range(count):
        weighted = inputs.T * weights * (rows == row)
        models[row] = np.linalg.solve(weighted @ inputs + penalties, weighted @ next_errors).T
    return models


def fit_best_models(rows, count, inputs, next_errors):
    """Fit with the past only if that predicts better, on data that the fit has not seen."""
    squared_sizes = np.sum(inputs[:, :ERRORS] ** 2 + next_errors**2, axis=1)
    weights = (1 + squared_sizes / 5) ** -2  # a linear model holds only near the orbit
    is_test = np.arange(len(rows)) % 5 == 0

    def test_loss(past_penalty):
        models = fit_models(rows, count, inputs, next_errors, weights * ~is_test, past_penalty)
        predicted = np.einsum("nij,nj->ni", models[rows], inputs)
        return np.sum(is_test * weights * np.sum((predicted - next_errors) ** 2, axis=1))

    past_helps = test_loss(WITH_PAST) < 0.9 * test_loss(WITHOUT_PAST)
    return fit_models(rows, count, inputs, next_errors, weights, WITH_PAST if past_helps else WITHOUT_PAST)


def lqr_gains(models, next_rows):
    """Return the gain for each hit, from the Riccati recursion."""
    dynamics = np.zeros((len(models), STATE_SIZE, STATE_SIZE + 2))
    dynamics[:, :ERRORS] = models
    dynamics[:, ERRORS : ERRORS + 2, STATE_SIZE:] = np.eye(2)  # the action becomes the past
    dynamics[:, ERRORS + 2 :, : STATE_SIZE - ERRORS - 2] = np.eye(STATE_SIZE - ERRORS - 2)  # and so does the state
    cost = np.diag([1] * ERRORS + [0] * (STATE_SIZE - ERRORS) + [ACTION_COST] * 2)
    state, action = slice(STATE_SIZE), slice(STATE_SIZE, None)
    values = np.zeros((len(models), STATE_SIZE, STATE_SIZE))
    for _ in range(12):
        quadratic = cost + dynamics.transpose(0, 2, 1) @ values[next_rows] @ dynamics
        gains = -np.linalg.solve(quadratic[:, action, action], quadratic[:, action, state])
        values = quadratic[:, state, state] + quadratic[:, state, action] @ gains
    return gains


class LocalLQR:
    """The LQR of the models that fit these transitions. It has a row for each hit that it has seen."""

    def __init__(self, observations, actions, next_observations):
        states, hits = split(observations)
        next_states, next_hits = split(next_observations)
        self.hits = np.unique(hits.round(2), axis=0)
        rows, count = self.rows_of(hits), len(self.hits)
        models = fit_best_models(rows, count, np.hstack([states, actions]), next_states[:, :ERRORS])
        successions = np.zeros((count, count))
        np.add.at(successions, (rows, self.rows_of(next_hits)), 1)
        np.fill_diagonal(successions, 0)  # with a delay, the first observation comes twice
        self.gains = lqr_gains(models, next_rows=successions.argmax(axis=1))

    def rows_of(self, hits):
        return np.sum((hits[:, None] - self.hits) ** 2, axis=2).argmin(axis=1)

    def predict(self, observations):
        states, hits = split(observations)
        return np.einsum("nij,nj->ni", self.gains[self.rows_of(hits)], states).clip(-1, 1)


def local_lqr(envs, seed):
    """The learner: play the latest policy with some noise, fit the models to all data so far, and repeat."""
    random = np.random.default_rng(seed)
    env = wrap(envs.make(max_episode_steps=12))
    observation, _ = env.reset(seed=seed)
    transitions = []
    policy = None
    while True:
        for _ in range(50 * max(1, envs.steps // 200)):
            distance = np.linalg.norm(observation[:ERRORS])  # far from the orbit, larger actions are needed
            action = random.normal(0, EXPLORATION * (1 + distance), 2)
            if policy is not None:
                action = np.clip(action + policy.predict(observation[None])[0], -1, 1)
            next_observation, _, terminated, truncated, _ = env.step(action)
            if not terminated:
                transitions.append((observation, action, next_observation))
            observation = env.reset()[0] if terminated or truncated else next_observation
        if transitions:
            policy = LocalLQR(*map(np.array, zip(*transitions, strict=True)))
            yield Wrapped(policy, wrap)


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    print(gym_devilstick.compare_learners({"local LQR": local_lqr}, "propeller", steps=200, seeds=seeds))
