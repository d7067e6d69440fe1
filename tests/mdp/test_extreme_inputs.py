"""Any arguments, start and action give a valid result, or an error that names the cause."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS
from hypothesis import given, settings
from hypothesis import strategies as st

from gym_devilstick.envs import task_of

DEFAULTS = task_of(gym.make(IDS[0])).arguments
wild = st.one_of(st.floats(), st.integers(), st.sampled_from([0, 1e-6, 1e6, 10**400, None, "1", True, [1]]))
sizes = st.floats(-6, 6).map(lambda power: 10**power)
plausible = st.fixed_dictionaries(
    {},
    optional={
        **dict.fromkeys(("mass", "length", "inertia", "radius"), sizes),
        **dict.fromkeys(
            ("mass_spread", "inertia_spread", "impulse_noise", "rest_start_probability"), st.floats(0, 0.9)
        ),
        **dict.fromkeys(("offset_noise", "position_noise", "velocity_noise", "spin_noise"), st.floats(0, 1e3)),
        "gravity": st.floats(0, 12),
        "target_speed": st.floats(1, 6).map(lambda power: 10**power),
        "phase": st.sampled_from([math.pi / 2, -math.pi / 2]),
        "impulses_per_cycle": st.integers(3, 200),
        "turns_per_cycle": st.integers(1, 3),
        "action_units": st.sampled_from(["si", "normalized"]),
        "start_spread": st.floats(0, 2),
    },
)
finite = st.floats(allow_nan=False, allow_infinity=False)
actions = st.lists(st.tuples(st.floats(-1, 1) | finite, st.floats(-1, 1) | finite), min_size=1, max_size=8)


def check_episodes(env_id, arguments, moves, state=None):
    single, vector = gym.make(env_id, **arguments), gym.make_vec(env_id, 1, full_info=True, **arguments)
    first = single.reset(seed=0, options={"state": state})[0]
    assert first in single.observation_space
    np.testing.assert_allclose(
        vector.reset(seed=0, options={"state": state})[0][0],
        first,
        rtol=1e-6,
        atol=1e-12 * single.observation_space.high.max(),
    )
    quiet = not any(value for name, value in task_of(single).arguments.items() if name.endswith("_noise"))
    for action in moves:
        obs, reward, terminated, _, info = single.step(action)
        batch, rewards, ended, _, infos = vector.step([action])
        assert obs in single.observation_space
        assert 0 <= reward <= 1
        assert all(np.isfinite(value).all() for value in (*info.values(), *infos.values()))
        np.testing.assert_allclose(
            [*batch[0], rewards[0], ended[0]],
            [*obs, reward, terminated],
            rtol=1e-6,
            atol=1e-12 * single.observation_space.high.max(),
        )
        if terminated:
            break
        if quiet:
            np.testing.assert_array_equal(np.delete(obs, [2, 3]), np.float32(np.delete(info["state"], 2)))


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(IDS), plausible, st.dictionaries(st.sampled_from(list(DEFAULTS)), wild, max_size=1), actions)
def test_any_arguments(env_id, arguments, odd, moves):
    try:
        gym.make(env_id, **arguments | odd)
    except (ValueError, TypeError) as error:
        refusal, *_ = str(error).split(" was raised from")  # Gymnasium appends the names of all arguments
    else:
        return check_episodes(env_id, arguments | odd, moves)
    assert any(name in refusal for name in DEFAULTS)
    return None


inside = st.tuples(*[st.floats(-2.1, 2.1)] * 2, st.floats(-1e9, 1e9), *[st.floats(-233, 233)] * 2, st.floats(1.001, 40))


@settings(max_examples=200)
@given(st.sampled_from(IDS), inside, st.dictionaries(st.integers(0, 5), st.floats(), max_size=1), actions)
def test_any_start(env_id, state, odd, moves):
    state = [odd.get(index, value) for index, value in enumerate(state)]
    try:
        gym.make(env_id).reset(options={"state": state})
    except ValueError as error:
        refusal = str(error)
    else:
        return check_episodes(env_id, {}, moves, state)
    assert odd
    assert "start state" in refusal
    return None
