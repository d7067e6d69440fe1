"""Several threads give exactly the numbers of one."""

import copy
import multiprocessing
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from helpers import PROPELLER, ROUGH

SIZE = 12_500  # three threads' worth, and not a whole number of blocks


def outcomes(envs, steps=6):
    generator = np.random.default_rng(0)
    results = []
    for _ in range(steps):
        *arrays, info = envs.step(generator.uniform(-0.5, 0.1, envs.action_space.shape))
        results += [*arrays, *info.values()]
    return results


def started(env_id=ROUGH, size=SIZE, **arguments):
    envs = gym.make_vec(env_id, size, **arguments)
    envs.reset(seed=0)
    return envs


@pytest.mark.parametrize(
    ("env_id", "size", "arguments"),
    [(ROUGH, SIZE, {"full_info": True, "world": {"gravity": np.linspace(9, 10, SIZE)}}), (PROPELLER, 35_000, {})],
)
def test_threads_change_no_number(env_id, size, arguments):
    threaded = outcomes(started(env_id, size, num_threads=3, **arguments))
    assert any(thread.name.startswith("devilstick") for thread in threading.enumerate())
    np.testing.assert_equal(threaded, outcomes(started(env_id, size, **arguments)))


def test_a_bad_action_in_any_share_leaves_all_envs_as_they_were():
    envs = started(num_threads=3)
    before = envs.unwrapped.state.copy()
    actions = np.zeros((SIZE, 2))
    actions[-1, 0] = np.nan
    with pytest.raises(ValueError, match=f"env {SIZE - 1}"):
        envs.step(actions)
    np.testing.assert_array_equal(envs.unwrapped.state, before)


def send_outcomes(envs, connection):
    connection.send(outcomes(envs, 1))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_copies_pickles_and_forked_workers_continue_alike():
    envs = started(num_threads=2)
    outcomes(envs, 1)  # starts the threads
    copies = [copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))]
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    context.Process(target=send_outcomes, args=(envs, theirs), daemon=True).start()
    assert ours.poll(60)
    expected = outcomes(envs, 1)
    for results in (ours.recv(), *(outcomes(each, 1) for each in copies)):
        np.testing.assert_equal(results, expected)


def test_a_bad_number_of_threads_is_refused():
    with pytest.raises(ValueError, match="num_threads must be a whole number from 1"):
        gym.make_vec(PROPELLER, 4, num_threads=0)
