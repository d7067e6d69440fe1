"""A model that was trained behind `OrbitRelative` is scored as it is, and gets the score that it has in its own env."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import PROPELLER, ROBUST, ROUGH, SHORT, play
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from gym_devilstick import evaluate, load_policy, rollout
from gym_devilstick.agents import make_vec_env
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import History, OrbitRelative, VectorHistory, VectorOrbitRelative

pytestmark = pytest.mark.filterwarnings("error")


def single(wrap, env_id=PROPELLER):
    return DummyVecEnv([lambda: wrap(Monitor(gym.make(env_id, **SHORT)))])


def trained(env, algorithm=PPO):
    """Return a model whose actions depend strongly on all that it sees and remembers."""
    if algorithm is SAC:
        return SAC("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}).learn(32)
    network = {"net_arch": [8], "lstm_hidden_size": 8} if algorithm is RecurrentPPO else {"net_arch": [8]}
    policy = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm(policy, env, seed=0, policy_kwargs=network, n_steps=32, batch_size=32, n_epochs=1).learn(32)
    with torch.no_grad():
        model.policy.action_net.weight *= 20
    return model


def scores_in_own_env(model, seeds):
    env = model.get_env()
    env.training = False
    scores = []
    for seed in seeds:
        env.seed(seed)
        score, _ = evaluate_policy(model, env, 1)
        scores.append(score)
    return scores


def history_of_estimates(envs):
    return VectorHistory(VectorOrbitRelative(envs, 0.3, estimate=True), 3)


CASES = {
    "PPO": (PROPELLER, PPO, lambda: single(OrbitRelative)),
    "SAC": (ROUGH, SAC, lambda: single(OrbitRelative, ROUGH)),
    "recurrent": (ROBUST, RecurrentPPO, lambda: single(lambda env: OrbitRelative(env, estimate=True), ROBUST)),
    "normalised PPO": (PROPELLER, PPO, lambda: VecNormalize(single(lambda env: History(OrbitRelative(env))))),
    "normalised SAC": (PROPELLER, SAC, lambda: VecNormalize(single(OrbitRelative))),
    "history": (PROPELLER, PPO, lambda: single(History)),
    "vector": (ROUGH, PPO, lambda: make_vec_env(ROUGH, 1, env_kwargs=SHORT, wrapper=history_of_estimates)),
}
INPUTS = {
    "recurrent": "filter estimate",
    "normalised PPO": "orbit error, history of 2",
    "history": "raw observations, history of 2",
    "vector": "filter estimate, history of 3",
}


@pytest.mark.parametrize("case", CASES)
def test_a_model_is_scored_live_from_its_zip_and_wrapped(tmp_path, case):
    env_id, algorithm, make_env = CASES[case]
    inputs = INPUTS.get(case, "orbit error")
    model = trained(make_env(), algorithm)
    path = tmp_path / "model.zip"
    model.save(path)
    if model.get_vec_normalize_env():
        with pytest.raises(FileNotFoundError, match="statistics"):
            evaluate(path, env_id)
        model.get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")

    report = evaluate({"live": model, "zip": path, "wrapped": Wrapped(model)}, env_id, episodes=3, env_kwargs=SHORT)
    assert report.inputs["live"] == report.inputs["wrapped"] == inputs
    assert report.inputs["zip"].removesuffix(", statistics of vecnormalize.pkl") == inputs
    expected = scores_in_own_env(model, report.episode_seeds)
    for returns in report.returns.values():
        np.testing.assert_allclose(returns, expected, atol=1e-4)

    seed = report.episode_seeds[0]
    env = gym.make(env_id, **SHORT)
    for source in (model, path):
        infos = play(env, load_policy(source, env), seed=seed)
        assert sum(info["reward"] for info in infos) == pytest.approx(expected[0], abs=1e-4)
        trajectory = rollout(source, env_id, seed=seed, env_kwargs=SHORT)
        np.testing.assert_allclose(trajectory.states, [info["state"] for info in infos], atol=1e-6)


@pytest.fixture(scope="module")
def model():
    return trained(single(OrbitRelative))


def test_a_model_scores_the_same_in_si_units_and_in_an_env_that_has_its_wrapper(model):
    expected = evaluate(model, episodes=3, env_kwargs=SHORT).returns["PPO"]
    for env in (gym.make(PROPELLER, action_units="si", **SHORT), OrbitRelative(gym.make(PROPELLER, **SHORT))):
        np.testing.assert_allclose(evaluate(model, env, episodes=3).returns["PPO"], expected, atol=1e-4)


def test_a_model_is_refused_behind_other_wrappers_than_its_own(model, env):
    with pytest.raises(ValueError, match=r"action_scale=0\.15"):
        evaluate(model, OrbitRelative(env, 0.5))
    with pytest.raises(ValueError, match="estimate=True"):
        evaluate(model, OrbitRelative(env, estimate=True))
    with pytest.raises(ValueError, match=r"this env gives .*from OrbitRelative"):
        evaluate(trained(single(lambda env: env)), OrbitRelative(env))


def halved(env):
    return gym.wrappers.TransformObservation(env, lambda observation: observation / 2, env.observation_space)


@pytest.mark.parametrize(
    "make_env",
    [
        lambda: single(lambda env: gym.wrappers.NormalizeObservation(OrbitRelative(env))),
        lambda: single(lambda env: halved(OrbitRelative(env))),
        lambda: VecFrameStack(single(OrbitRelative), 2),
    ],
)
def test_a_zip_from_behind_a_further_wrapper_needs_wrapped(tmp_path, make_env):
    model = trained(make_env())
    model.save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match=r"Wrapped\(model, training_env\)"):
        evaluate(tmp_path / "model.zip")


def test_another_task_is_named_and_another_orbit_is_refused(model):
    assert evaluate(model, ROUGH, episodes=1).inputs == {"PPO": "orbit error, trained on propeller"}
    with pytest.raises(ValueError, match="its target_speed is 8"):
        evaluate(model, episodes=1, env_kwargs={"target_speed": 9})


def test_a_loop_that_omits_the_state_of_a_model_with_a_memory_is_refused(model, env):
    observation, _ = env.reset(seed=0)
    for with_memory in (trained(single(History)), trained(single(OrbitRelative), RecurrentPPO)):
        policy = load_policy(with_memory, env)
        policy.predict(observation)
        with pytest.raises(ValueError, match="needs the state"):
            policy.predict(observation)
    policy = load_policy(model, env)
    np.testing.assert_array_equal(policy.predict(observation)[0], policy.predict(observation)[0])


def test_a_note_of_a_later_release_is_refused(tmp_path):
    model = trained(single(OrbitRelative))
    model.observation_space.devilstick_wrappers["version"] = 99
    with pytest.raises(ValueError, match="Upgrade"):
        evaluate(model)
