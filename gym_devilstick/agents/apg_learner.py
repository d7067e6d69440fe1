"""Analytic policy gradient: truncated backpropagation through time, through the env's own step function."""

import math
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gym_devilstick.agents.config import Parent, RunConfig
from gym_devilstick.agents.reporter import LogScalars, diverged
from gym_devilstick.jax.env import Env, State
from gym_devilstick.mdp.state import Motion
from gym_devilstick.mdp.step import REWARD_WIDTH
from gym_devilstick.model.array_ops import Value
from gym_devilstick.policies.networks import ErrorFeedback, Layers, error_inputs, perceptron, pose_of
from gym_devilstick.policies.stored_agent import StoredAgent, layers_from, named_arrays
from gym_devilstick.transforms import goal_feature_count
from gym_devilstick.utils.file_formats import read_arrays, write_arrays

_ACTIVATION = "silu"
_INPUT_CLIP = 10.0
_CONTINUE_PROBABILITY = 0.5
"""The chance that an episode continues into the next update. A memory trained only on first steps drifts later."""
_FIRST_INERTIA_SCALE = 0.02

_SAFE_SPIN = 2.0
"""In units of the spin at which the stick stalls."""
_SAFE_REACH = 0.85
"""As a share of the distance at which it is out of reach."""
_PENALTY_WEIGHT = 3.0
_WARM_UP_UPDATES = 20
_UPDATES_PER_CALL = 100
_MAX_RELATIVE_NORM = 4.0
"""An episode's gradient is clipped to this multiple of the mean norm over the batch."""


class _Batch(NamedTuple):
    """The current state of each env, and of the policy's memory in it."""

    observations: jax.Array
    states: State
    memory: tuple[jax.Array, ...]


class _TrainState(NamedTuple):
    layers: Layers
    optimiser_state: optax.OptState
    batch: _Batch
    metric_sums: jax.Array
    """The sums over updates of the loss and of the gradient's norm."""
    drops: jax.Array


@jax.custom_vjp
def _damp_gradient(values: Value, discount: jax.Array) -> Value:
    """Return `values` unchanged. In the backward pass, discount their gradient and clip it for each episode.

    The stick is unstable, so the gradient would otherwise explode.
    """
    return values


def _damp_gradient_backward(discount: jax.Array, gradient: Value) -> tuple[Value, None]:
    squared_norms = sum(jnp.sum(leaf.reshape(len(leaf), -1) ** 2, axis=1) for leaf in jax.tree.leaves(gradient))
    norms = jnp.sqrt(squared_norms)
    scales = discount * jnp.minimum(1, _MAX_RELATIVE_NORM * norms.mean() / (norms + 1e-20))
    return jax.tree.map(lambda leaf: (leaf.T * scales).T, gradient), None


_damp_gradient.defvjp(lambda values, discount: (values, discount), _damp_gradient_backward)


def _initial_layers(config: RunConfig) -> Layers:
    generator = np.random.default_rng(config.seed)
    memory_size = config.hyperparameters["memory"]
    # The outputs are the action, the memory's gates and its candidate values.
    input_size = error_inputs(memory_size, goal_feature_count(config.setup.task))
    widths = [input_size, *config.hyperparameters["net_arch"], 2 + 2 * memory_size]
    layers = []
    for fan_in, fan_out in pairwise(widths):
        weight = generator.normal(0, fan_in**-0.5, (fan_out, fan_in)).astype(np.float32)
        layers.append((weight, np.zeros(fan_out, np.float32)))

    weight, bias = layers[-1]
    # The first actions are close to a pattern's own, or to the circle's mean impulse at the centre of the stick.
    weight[:2] *= 0.01
    bias[0] = -0.35 * np.sign(config.setup.task.input_centre[0])
    # The gates start with a range of time constants.
    bias[2 : 2 + memory_size] = np.linspace(-1.5, 0.5, memory_size)
    return layers


class APGLearner:
    """Each stage starts with a new optimiser state and new episodes, so a checkpoint needs only the weights."""

    def __init__(self, config: RunConfig) -> None:
        self.steps = 0
        self._config = config
        self._hyperparameters = config.hyperparameters
        self._total_updates = math.ceil(config.steps / config.rollout_size)
        self._layers = _initial_layers(config)

        setup = config.setup
        arguments = setup.task.arguments | config.curriculum | {"action_units": "normalized"}
        arguments.pop("max_episode_steps", None)
        self._env = Env(max_episode_steps=None, world=setup.arguments.get("world"), **arguments)
        self._feedback = ErrorFeedback(self._env.task, **config.feedback or {})

        # Muon reaches the same precision as Adam in several times fewer updates. `_update` applies the learning rate.
        muon = optax.contrib.muon(1.0, beta=0.9, consistent_rms=0.2)
        self._optimiser = optax.chain(optax.clip_by_global_norm(self._hyperparameters["max_grad_norm"]), muon)
        self._compiled_initial_state = jax.jit(self._initial_state)
        self._compiled_run_updates = jax.jit(self._run_updates)

    @property
    def updates(self) -> int:
        return self.steps // self._config.rollout_size

    def start_from(self, parent: Parent) -> None:
        self._layers = parent.agent.layers

    def learn_until(self, end: int, log: LogScalars) -> int:
        """Train until `steps` reaches `end`, and return how many sticks were dropped."""
        drops = 0
        rollout_size = self._config.rollout_size
        stage_start = self.updates
        stage_stop = end // rollout_size
        state = self._compiled_initial_state(self._layers)
        for start in range(stage_start, stage_stop, _UPDATES_PER_CALL):
            stop = min(start + _UPDATES_PER_CALL, stage_stop)
            state = self._compiled_run_updates(state, stage_start, start, stop)
            loss, gradient_norm = np.asarray(state.metric_sums) / (stop - start)
            if not (math.isfinite(loss) and math.isfinite(gradient_norm)):
                raise diverged(end, "the gradient is no longer finite")
            if gradient_norm < 1e-9:
                raise diverged(end, "the gradient has vanished, because every action is at its limit")
            log({"train/loss": loss, "train/gradient_norm": gradient_norm}, stop * rollout_size)
            drops += int(state.drops)
        self._layers = jax.tree.map(np.asarray, state.layers)
        self.steps = end
        return drops

    def _initial_state(self, layers: Layers) -> _TrainState:
        # The first update of a stage resets every env, so this batch only needs the right shapes.
        empty_batch = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._reset_batch, self._random_key(0)))
        return _TrainState(layers, self._optimiser.init(layers), empty_batch, jnp.zeros(2), jnp.zeros((), int))

    def _random_key(self, update: int | jax.Array) -> jax.Array:
        # This generator compiles to much less code than the default one.
        return jax.random.fold_in(jax.random.key(np.uint32(self._config.seed), impl="unsafe_rbg"), update)

    def _reset_batch(self, key: jax.Array) -> _Batch:
        n_envs = self._hyperparameters["n_envs"]
        observations, states = jax.vmap(self._env.reset)(jax.random.split(key, n_envs))
        memory = tuple(jnp.zeros((n_envs, width)) for width in self._feedback.memory_widths)
        return _Batch(observations, states, memory)

    def _run_updates(self, state: _TrainState, stage_start: int, start: int, stop: int) -> _TrainState:
        state = state._replace(metric_sums=jnp.zeros(2), drops=jnp.zeros((), int))
        new_state: _TrainState = jax.lax.fori_loop(start, stop, partial(self._update, stage_start), state)
        return new_state

    def _update(self, stage_start: int, update: jax.Array, state: _TrainState) -> _TrainState:
        continue_key, reset_key, step_key = jax.random.split(self._random_key(update), 3)

        # Some episodes continue from the last update. The others are reset.
        env_states = state.batch.states
        continues = jax.random.uniform(continue_key, env_states.steps.shape) < _CONTINUE_PROBABILITY
        continues &= update > stage_start
        continues &= env_states.result.failure == 0
        continues &= env_states.steps < self._config.setup.horizon
        batch = jax.tree.map(
            lambda old, new: jnp.where(continues, old.T, new.T).T, state.batch, self._reset_batch(reset_key)
        )

        fraction_done = update / self._total_updates
        # A network that is already trained uses the final form of the loss from the start.
        loss_progress = fraction_done if self._config.parent is None else jnp.ones(())
        loss_and_gradient = jax.value_and_grad(self._loss, has_aux=True)
        (loss, batch), gradient = loss_and_gradient(state.layers, batch, step_key, loss_progress)

        warm_up = (update + 1) / min(_WARM_UP_UPDATES, self._total_updates)
        learning_rate = self._hyperparameters["learning_rate"] * jnp.minimum(warm_up, 1 - fraction_done)
        directions, optimiser_state = self._optimiser.update(gradient, state.optimiser_state, state.layers)
        layers = optax.apply_updates(state.layers, jax.tree.map(lambda leaf: learning_rate * leaf, directions))
        metric_sums = state.metric_sums + jnp.stack([loss, optax.tree.norm(gradient)])
        drops = state.drops + jnp.count_nonzero(batch.states.result.failure)
        return _TrainState(layers, optimiser_state, batch, metric_sums, drops)

    def _loss(self, layers: Layers, batch: _Batch, key: jax.Array, progress: jax.Array) -> tuple[jax.Array, _Batch]:
        """Run `n_steps` steps in each env. Return the mean loss and the new batch. `progress` goes from 0 to 1."""
        # Far from the orbit the reward is flat. So the loss starts as a logarithm, and then becomes mostly 1 - reward.
        log_weight = jnp.maximum(0.05, 1 - progress / 0.4)
        discount = jnp.minimum(1, 0.8 + 2 * progress)

        inertia_scale = self._inertia_scale(progress)
        # With a smaller J, the same spin needs a smaller r. So the noise on r, and the remembered r, are scaled too.
        world = self._env.world
        world = world._replace(inertia=world.inertia * inertia_scale, offset_noise=world.offset_noise * inertia_scale)

        def network(inputs: Any) -> Any:
            return perceptron(layers, _ACTIVATION, inputs.clip(-_INPUT_CLIP, _INPUT_CLIP))

        def step(batch: _Batch, keys: jax.Array) -> tuple[_Batch, Any]:
            actions, memory = self._feedback(network, batch.observations, batch.memory, inertia_scale)  # type: ignore[arg-type]
            memory = self._feedback.replace_last_action(actions / jnp.array([1, inertia_scale]), memory)
            observations, states, *_ = jax.vmap(partial(self._env.step, world=world))(keys, batch.states, actions)
            # The penalty comes before the clipping, which would hide a rare failure among the other episodes.
            penalty = self._penalty_near_failure(batch.observations, states.env_state.motion)
            motion, observations, memory = _damp_gradient((states.env_state.motion, observations, memory), discount)
            states = states._replace(env_state=states.env_state._replace(motion=motion))
            # A dropped stick stays where it fell. Its distance still counts in the loss, and still has a gradient.
            squared_error = states.result.distance_squared / REWARD_WIDTH**2
            return _Batch(observations, states, memory), (squared_error, penalty)

        keys = jax.random.split(key, (self._hyperparameters["n_steps"], self._hyperparameters["n_envs"]))
        batch, (squared_errors, penalties) = jax.lax.scan(step, batch, keys)
        log_term = log_weight * jnp.log1p(squared_errors)
        lost_reward_term = (1 - log_weight) * squared_errors / (1 + squared_errors)
        return jnp.mean(log_term + lost_reward_term + penalties), batch

    def _penalty_near_failure(self, observations: Any, motion: Motion) -> Any:
        """Return a penalty on a flight that is too short, is close to a stall, or ends near the limit of reach.

        A failure has no gradient. That matters only with a shortest flight: otherwise a quick hit can save the stick.
        """
        params = self._env.task.params
        if not params.min_flight_time:
            return jnp.zeros_like(motion.spin)
        turn = pose_of(self._env.task, observations).aim.turn
        too_fast = jax.nn.relu(motion.spin / turn * params.min_flight_time - 1)
        forward_spin = jnp.sign(turn) * motion.spin
        too_slow = jax.nn.relu(1 - forward_spin / (_SAFE_SPIN * params.min_spin))
        reach = jnp.sqrt((motion.hx**2 + motion.hy**2) / params.max_distance_squared + 1e-9)
        too_far = jax.nn.relu(reach - _SAFE_REACH) / (1 - _SAFE_REACH)
        return _PENALTY_WEIGHT * (jnp.log1p(too_fast) + jnp.log1p(too_slow**2) + jnp.log1p(too_far**2))

    def _inertia_scale(self, progress: jax.Array) -> Any:
        """Return the factor on J in training. With `spin_action` it starts small, so that r reaches its limit rarely.

        Some changes of pattern need a hit from the other side. On the way there, I passes through 0, where no r within
        the limit gives the spin that is asked for. With the true J, the gradient cannot lead across that gap.
        """
        if not self._hyperparameters["spin_action"]:
            return 1.0
        return _FIRST_INERTIA_SCALE ** jnp.clip(2 - progress / 0.2, 0, 1)

    def agent(self) -> StoredAgent:
        description = self._config.describe(self.steps, _ACTIVATION, "tanh", _INPUT_CLIP)
        input_size = self._layers[0][0].shape[1]
        return StoredAgent(description, np.zeros(input_size), np.ones(input_size), self._layers)

    def save(self, path: Path, header: str) -> None:
        write_arrays(path, header, named_arrays(self._layers))

    def load(self, path: Path, steps: int, _updates: int) -> None:
        _, arrays = read_arrays(path)
        self._layers = layers_from(arrays)
        self.steps = steps
