"""Analytic policy gradient: the lost reward of a window of impulses, back-propagated through the map."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gym_devilstick.jax.env import Env, State
from gym_devilstick.mdp.definition import TaskDefinition
from gym_devilstick.mdp.reward import REWARD_WIDTH
from gym_devilstick.model.array_ops import Value
from gym_devilstick.policies.networks import ErrorFeedback, Layers, error_inputs, perceptron
from gym_devilstick.policies.stored_agent import AgentDescription, StoredAgent, layers_from, named_arrays
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.monitor import Monitor
from gym_devilstick.training.run_folder import CHECKPOINT_FORMAT, RESTART, Header, Progress
from gym_devilstick.training.warm_start import ParentAgent
from gym_devilstick.utils.file_formats import parse_record, read_arrays, report_damage, write_arrays
from gym_devilstick.utils.run_files import JAX_CHECKPOINT

_ACTIVATION, _INPUT_CLIP = "silu", 10.0
_CARRIED_ON = 0.5
"""The share of episodes that go on into the next window. A memory that is trained only on first steps drifts later."""
_WARM_UP, _UPDATES_AT_ONCE, _OUTLIER = 20, 100, 4.0


class _Batch(NamedTuple):
    observations: jax.Array
    states: State
    memory: tuple[jax.Array, ...]


class _Training(NamedTuple):
    layers: Layers
    optimiser: optax.OptState
    batch: _Batch
    scalars: jax.Array
    """The running sums of the loss and of the gradient's norm."""


@jax.custom_vjp
def _damped(values: Value, discount: jax.Array) -> Value:
    """Return `values`, and tame the gradient that flows back through them, which an unstable stick makes explode.

    It is discounted, and no episode's may be much larger than the others'.
    """
    return values


def _damped_backward(discount: jax.Array, gradient: Value) -> tuple[Value, None]:
    norms = jnp.sqrt(sum(jnp.sum(part.reshape(len(part), -1) ** 2, axis=1) for part in jax.tree.leaves(gradient)))
    scales = discount * jnp.minimum(1, _OUTLIER * norms.mean() / (norms + 1e-20))
    return jax.tree.map(lambda part: (part.T * scales).T, gradient), None


_damped.defvjp(lambda values, discount: (values, discount), _damped_backward)


def _first_layers(config: RunConfig) -> Layers:
    h, generator = config.hyperparameters, np.random.default_rng(config.seed)
    widths = [error_inputs(h["memory"]), *h["net_arch"], 2 + 2 * h["memory"]]
    layers = [
        (generator.normal(0, before**-0.5, (after, before)).astype(np.float32), np.zeros(after, np.float32))
        for before, after in pairwise(widths)
    ]
    # It starts with about the orbit's mean impulse at the centre, and with memories of many lengths.
    weight, bias = layers[-1]
    weight[:2] *= 0.01
    bias[0] = -math.copysign(0.35, config.factory().task.parameters.phase)
    bias[2 : 2 + h["memory"]] = np.linspace(-1.5, 0.5, h["memory"])
    return layers


class Learner:
    """Each stage has a fresh optimiser and fresh episodes, so the weights are all that a checkpoint needs."""

    checkpoint = JAX_CHECKPOINT

    def __init__(self, config: RunConfig) -> None:
        self._config, self._h, factory = config, config.hyperparameters, config.factory()
        arguments = factory.task.arguments | {"action_units": "normalized"}
        self._env = Env(max_episode_steps=None, world=factory.arguments.get("world"), **arguments)
        self._feedback = ErrorFeedback(TaskDefinition(arguments), self._h["memory"])
        self._layers, self.steps, self._total = _first_layers(config), 0, -(-config.steps // config.rollout_size)
        # Muon needs a few times fewer updates than Adam for the same precision. The rate is applied in `_update`.
        muon = optax.contrib.muon(1.0, beta=0.9, consistent_rms=0.2)
        self._optimiser = optax.chain(optax.clip_by_global_norm(self._h["max_grad_norm"]), muon)
        self._begin, self._updates = jax.jit(self._untrained), jax.jit(self._some_updates)

    def start_from(self, parent: ParentAgent) -> None:
        self._layers = parent.agent.layers

    def learn_until(self, end: int, monitor: Monitor) -> None:
        size = self._config.rollout_size
        first, last, training = self.steps // size, end // size, self._begin(self._layers)
        for at in range(first, last, _UPDATES_AT_ONCE):
            count = min(_UPDATES_AT_ONCE, last - at)
            training = self._updates(training, first, at, at + count)
            loss, norm = np.asarray(training.scalars) / count
            if not math.isfinite(loss + norm):
                raise FloatingPointError("the gradient is no longer finite")
            if norm < 1e-9:
                raise FloatingPointError("the gradient has vanished, since every action is at its limit")
            monitor.record({"train/loss": loss, "train/gradient_norm": norm}, (at + count) * size)
            monitor.advance((at + count) * size)
        self._layers, self.steps = jax.tree.map(np.asarray, training.layers), end

    def _untrained(self, layers: Layers) -> _Training:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._fresh, self._key(0)))
        return _Training(layers, self._optimiser.init(layers), blank, jnp.zeros(2))

    def _key(self, update: int | jax.Array) -> jax.Array:
        # This generator compiles to far less than the default one.
        return jax.random.fold_in(jax.random.key(np.uint32(self._config.seed), impl="unsafe_rbg"), update)

    def _fresh(self, key: jax.Array) -> _Batch:
        size = self._h["n_envs"]
        memory = tuple(jnp.zeros((size, width)) for width in self._feedback.memory_widths)
        return _Batch(*jax.vmap(self._env.reset)(jax.random.split(key, size)), memory)

    def _some_updates(self, training: _Training, first: int, begin: int, end: int) -> _Training:
        result: _Training = jax.lax.fori_loop(
            begin, end, partial(self._update, first), training._replace(scalars=jnp.zeros(2))
        )
        return result

    def _update(self, first: int, index: jax.Array, training: _Training) -> _Training:
        (choose, start, noise), states = jax.random.split(self._key(index), 3), training.batch.states
        kept = (jax.random.uniform(choose, states.steps.shape) < _CARRIED_ON) & (index > first)
        kept &= (states.result.failure == 0) & (states.steps < self._config.factory().horizon)
        batch = jax.tree.map(lambda old, new: jnp.where(kept, old.T, new.T).T, training.batch, self._fresh(start))
        done = index / self._total
        maturity = done if self._config.parent is None else jnp.ones(())
        (loss, batch), gradient = jax.value_and_grad(self._loss, has_aux=True)(training.layers, batch, noise, maturity)
        changes, optimiser = self._optimiser.update(gradient, training.optimiser, training.layers)
        rate = self._h["learning_rate"] * jnp.minimum((index + 1) / min(_WARM_UP, self._total), 1 - done)
        layers = optax.apply_updates(training.layers, jax.tree.map(lambda change: rate * change, changes))
        return _Training(layers, optimiser, batch, training.scalars + jnp.stack([loss, optax.tree.norm(gradient)]))

    def _loss(self, layers: Layers, batch: _Batch, key: jax.Array, maturity: jax.Array) -> tuple[jax.Array, _Batch]:
        # Far from the orbit the reward is flat, so the loss starts as a logarithm, and keeps a little of that.
        logarithmic, discount = jnp.maximum(0.05, 1 - maturity / 0.4), jnp.minimum(1, 0.8 + 2 * maturity)

        def step(batch: _Batch, keys: jax.Array) -> tuple[_Batch, jax.Array]:
            actions, memory = self._feedback(
                lambda inputs: perceptron(layers, _ACTIVATION, inputs.clip(-_INPUT_CLIP, _INPUT_CLIP)),
                batch.observations,  # type: ignore[arg-type]
                batch.memory,  # type: ignore[arg-type]
            )
            observations, states, *_ = jax.vmap(self._env.step)(keys, batch.states, actions)
            motion, observations, memory = _damped((states.env_state.motion, observations, memory), discount)
            states = states._replace(env_state=states.env_state._replace(motion=motion))
            # A dropped stick stays where it fell, and so goes on costing its distance, which has a gradient.
            return _Batch(observations, states, memory), states.result.distance_squared / REWARD_WIDTH**2  # type: ignore[return-value]

        batch, far = jax.lax.scan(step, batch, jax.random.split(key, (self._h["n_steps"], self._h["n_envs"])))
        return jnp.mean(logarithmic * jnp.log1p(far) + (1 - logarithmic) * far / (1 + far)), batch

    def agent(self) -> StoredAgent:
        config, width = self._config, error_inputs(self._h["memory"])
        description = AgentDescription(
            env_id=config.env_id,
            env_kwargs=config.env_kwargs,
            signature=config.factory().definition.signature,
            algo=config.algo,
            steps=self.steps,
            activation=_ACTIVATION,
            output="tanh",
            observation_clip=_INPUT_CLIP,
            history=0,
            residual=None,
            residual_scale=0.0,
            errors=True,
            memory=self._h["memory"],
        )
        return StoredAgent(description, np.zeros(width), np.ones(width), self._layers)

    def save(self, path: Path, progress: Progress) -> None:
        header = Header(self.steps, self.steps // self._config.rollout_size, progress, self._config.settings())
        write_arrays(path, header.text(), named_arrays(self._layers))

    def load(self, path: Path) -> Header:
        text, arrays = read_arrays(path, f"is damaged. {RESTART}")
        header = parse_record(Header, CHECKPOINT_FORMAT.parse(text, path), path)
        with report_damage(path):
            self._layers, self.steps = layers_from(arrays), header.steps
        return header
