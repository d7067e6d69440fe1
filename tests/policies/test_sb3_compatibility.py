"""However a model was trained, it gets the score that Stable-Baselines3 gives it there, or a clear refusal."""

import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from helpers import PROPELLER, SHORT
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import make_vec_env
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import History, Residual, VectorHistory, VectorResidual


def monitored(**arguments):
    return Monitor(gym.make(PROPELLER, **SHORT, **arguments))


def alone(wrap=lambda env: env):
    return DummyVecEnv([lambda: wrap(monitored())])


def native(wrapper=None):
    return make_vec_env(PROPELLER, 1, env_kwargs=SHORT, wrapper=wrapper)


def trained(env, algorithm=PPO):
    """Return a model whose actions depend strongly on all that it sees and remembers."""
    settings = {"learning_starts": 100} if algorithm is SAC else {"n_steps": 64, "n_epochs": 1}
    network = {"net_arch": [8]} | ({"lstm_hidden_size": 8} if algorithm is RecurrentPPO else {})
    name = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm(name, env, seed=0, policy_kwargs=network, **settings).learn(64)
    if algorithm is not SAC:
        with torch.no_grad():
            model.policy.action_net.weight *= 20
    return model


def own_scores(model, seeds):
    env = model.get_env()
    if (normaliser := model.get_vec_normalize_env()) is not None:
        normaliser.training = False
    if env.has_attr("update_running_mean"):
        env.env_method("set_wrapper_attr", "update_running_mean", False)
    return [(env.seed(seed), evaluate_policy(model, env, 1))[1][0] for seed in seeds]


def assert_scored(entry, model):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        report = evaluate({"mine": entry, "lqr": "lqr"}, episodes=5, env_kwargs=SHORT)
    np.testing.assert_allclose(report.returns["mine"], own_scores(model, report.episode_seeds), atol=2e-5)
    np.testing.assert_array_equal(report.returns["lqr"], evaluate("lqr", episodes=5, env_kwargs=SHORT).returns["lqr"])


@pytest.mark.parametrize("algorithm", [PPO, SAC, RecurrentPPO])
@pytest.mark.parametrize("statistics", [None, "mine_vecnormalize.pkl", f"{PROPELLER}/vecnormalize.pkl"])
def test_plain_normalised_recurrent_and_rl_zoo_models_need_only_be_named(tmp_path, algorithm, statistics):
    model = trained(VecNormalize(alone()) if statistics else alone(), algorithm)
    model.save(tmp_path / "mine.zip")
    if statistics:
        (tmp_path / statistics).parent.mkdir(exist_ok=True)
        model.get_vec_normalize_env().save(tmp_path / statistics)
        with pytest.raises(ValueError, match="Give the path"):
            evaluate(algorithm.load(tmp_path / "mine.zip"))
    assert_scored(tmp_path / "mine.zip", model)
    assert_scored(model, model)


def test_an_rl_zoo_model_does_not_take_the_statistics_of_another_task(tmp_path):
    model = trained(VecNormalize(alone()))
    model.save(tmp_path / f"{PROPELLER}.zip")
    (tmp_path / "DevilStickSpinUp-v0").mkdir()
    model.get_vec_normalize_env().save(tmp_path / "DevilStickSpinUp-v0" / "vecnormalize.pkl")
    with pytest.raises(FileNotFoundError, match="without its statistics"):
        evaluate(tmp_path / f"{PROPELLER}.zip")


WRAPPED = {
    "NormalizeObservation": lambda: alone(lambda env: wrappers.NormalizeObservation(wrappers.NormalizeReward(env))),
    "RescaleAction": lambda: alone(lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1))),
    "FrameStackObservation": lambda: alone(lambda env: wrappers.FrameStackObservation(env, 3)),
    "VecFrameStack": lambda: VecFrameStack(VecNormalize(alone()), 3),
    "the same space": lambda: alone(lambda env: wrappers.TransformObservation(env, np.flip, env.observation_space)),
    "Residual": lambda: alone(lambda env: Residual(env, "adaptive-lqr")),
    "vector wrappers": lambda: VecNormalize(native(lambda envs: VectorHistory(VectorResidual(envs, "icpm", 0.3), 3))),
}


@pytest.mark.parametrize("way", WRAPPED)
def test_a_live_model_brings_its_wrappers_and_its_zip_needs_them_given(tmp_path, way):
    model = trained(env := WRAPPED[way]())
    model.save(tmp_path / "mine.zip")
    for entry in (tmp_path / "mine.zip", PPO.load(tmp_path / "mine.zip")):
        with pytest.raises(ValueError, match=r"Wrapped\(model, training_env\)"):
            evaluate(entry)
    with pytest.raises(ValueError, match=r"Wrapped\(model, training_env\)"):
        load_policy(model, gym.make(PROPELLER))
    assert_scored(model, model)
    assert_scored(Wrapped(model), model)
    assert_scored(Wrapped(tmp_path / "mine.zip", env), model)


def test_wrappers_can_be_given_as_a_function(tmp_path):
    model = trained(VecNormalize(alone(lambda env: History(Residual(env, "lqr"), 2))))
    model.save(tmp_path / "mine.zip")
    model.get_env().save(tmp_path / "vecnormalize.pkl")
    assert_scored(Wrapped(tmp_path / "mine.zip", lambda env: History(Residual(env, "lqr"), 2)), model)
    with pytest.raises(ValueError, match="trained to correct LQR"):
        evaluate(tmp_path / "mine.zip", History(Residual(gym.make(PROPELLER), "icpm"), 2))


def test_statistics_that_are_new_are_refused():
    with pytest.raises(ValueError, match="lacks the statistics"):
        evaluate(Wrapped(trained(WRAPPED["NormalizeObservation"]()), wrappers.NormalizeObservation))


def test_a_loaded_model_with_another_envs_statistics_or_none_is_noticed(tmp_path):
    trained(VecNormalize(alone())).save(tmp_path / "mine.zip")
    with pytest.raises(ValueError, match="VecNormalize is new"):
        evaluate(PPO.load(tmp_path / "mine.zip", VecNormalize(alone())))
    with pytest.raises(ValueError, match="VecNormalize is new"):
        Wrapped(tmp_path / "mine.zip", VecNormalize(alone()))
    with pytest.raises(ValueError, match="has lost the statistics"):
        evaluate(PPO.load(tmp_path / "mine.zip", alone()))
    VecNormalize(alone()).save(tmp_path / "vecnormalize.pkl")
    with pytest.raises(ValueError, match="VecNormalize is new"):
        evaluate(tmp_path / "mine.zip")


def test_a_base_policy_is_not_hidden_by_its_residual():
    model = trained(alone(lambda env: Residual(env, "ppo", 0.1)))
    with pytest.raises(ValueError, match=r"trained to correct ppo .* with scale=0\.1"):
        evaluate(Wrapped(model, partial(Residual, policy="sac", scale=0.1)))
    with pytest.raises(ValueError, match=r"trained to correct ppo .* with scale=0\.1"):
        evaluate(model, Residual(gym.make(PROPELLER), "ppo", 0.5))
    told = Wrapped(lambda _: [0, 0], partial(Residual, policy="oracle"))
    assert evaluate({"told": told}, episodes=1, env_kwargs=SHORT).privileges == {"told": "truth"}


@pytest.mark.parametrize("name", ["ppo", "lqr"])
def test_our_policies_refuse_changed_observations(name):
    env = wrappers.NormalizeObservation(gym.make(PROPELLER))
    for use in (load_policy, evaluate):
        with pytest.raises(ValueError, match="wrapper changes this env's observations"):
            use(name, env)


def test_sac_saved_twice_is_not_taken_for_a_normalised_model(tmp_path):
    model = trained(alone(), SAC)
    model.save(tmp_path / "first.zip")
    SAC.load(tmp_path / "first.zip", env=alone()).save(tmp_path / "second.zip")
    assert_scored(tmp_path / "second.zip", model)
    trained(stray := VecNormalize(alone()))
    stray.save(tmp_path / "vecnormalize.pkl")
    with pytest.raises(ValueError, match=r"does not record whether it needs.*Wrapped"):
        evaluate(tmp_path / "second.zip")
    assert_scored(Wrapped(tmp_path / "second.zip", alone()), model)


@pytest.mark.filterwarnings("error")
def test_a_zip_plays_under_another_gravity(tmp_path):
    model = trained(alone())
    model.save(tmp_path / "mine.zip")
    report = evaluate(tmp_path / "mine.zip", episodes=3, env_kwargs={**SHORT, "gravity": 9.8})
    env = DummyVecEnv([lambda: monitored(gravity=9.8)])
    expected = [(env.seed(seed), evaluate_policy(model, env, 1))[1][0] for seed in report.episode_seeds]
    np.testing.assert_allclose(*report.returns.values(), expected, atol=1e-5)


class Flipped(gym.Wrapper):
    """Changes the actions, which neither its class nor its spaces show."""

    def step(self, action):
        return self.env.step(-action)


def test_a_live_model_never_plays_behind_only_some_of_its_wrappers():
    model = trained(VecFrameStack(alone(Flipped), 2))
    with pytest.raises(ValueError, match="cannot tell what Flipped does"):
        evaluate(model)
    report = evaluate(model, lambda: Flipped(gym.make(PROPELLER, **SHORT)), episodes=3)
    np.testing.assert_allclose(report.returns["PPO"], own_scores(model, report.episode_seeds), atol=2e-5)


def test_a_missing_wrapper_is_noticed_in_an_env_that_has_ours(tmp_path):
    def halved(env):
        return wrappers.TransformObservation(env, lambda observation: observation / 2, env.observation_space)

    model = trained(alone(lambda env: halved(History(env))))
    model.save(tmp_path / "mine.zip")
    for entry in (model, tmp_path / "mine.zip"):
        with pytest.raises(ValueError, match="behind a wrapper that this env does not have"):
            evaluate(entry, History(gym.make(PROPELLER)))


def test_a_zip_plays_in_an_env_that_has_its_statistics(tmp_path):
    model = trained(env := VecNormalize(alone()))
    model.save(tmp_path / "mine.zip")
    observations = env.reset()
    actions, _ = load_policy(tmp_path / "mine.zip", env).predict(observations)
    np.testing.assert_allclose(actions, model.predict(observations, deterministic=True)[0], atol=1e-6)
