"""Every route to a policy gives the same score. What the user says wins over what a model's spaces note."""

import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FlattenObservation, FrameStackObservation, TransformObservation
from helpers import PAPER_START, PROPELLER, ROBUST, ROUGH, ROUTINE, SHORT, TINY
from sb3_contrib import ARS
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

from gym_devilstick import evaluate, load_policy, model, rollout
from gym_devilstick.agents import load_model, make_vec_env, train
from gym_devilstick.envs import DevilStickEnv, task_of
from gym_devilstick.evaluation import Wrapped
from gym_devilstick.wrappers import OrbitRelative, Residual

pytestmark = pytest.mark.filterwarnings("error")


def single(wrap=lambda env: env, env_id=PROPELLER):
    return DummyVecEnv([lambda: wrap(Monitor(gym.make(env_id, **SHORT)))])


def trained(env):
    agent = PPO("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, n_steps=32, batch_size=32, n_epochs=1)
    agent.learn(32)
    with torch.no_grad():
        agent.policy.action_net.weight *= 20
    return agent


def scores(entry, env_id=PROPELLER):
    return evaluate({"it": entry}, env_id, episodes=2, env_kwargs=SHORT).returns["it"]


def assert_scored_as_in(env, agent, entry, env_id=PROPELLER):
    report = evaluate({"it": entry}, env_id, episodes=2, env_kwargs=SHORT)
    env.training = False
    expected = [(env.seed(seed), evaluate_policy(agent, env, 1))[1][0] for seed in report.episode_seeds]
    np.testing.assert_allclose(report.returns["it"], expected, atol=1e-4)


ESTIMATE = partial(OrbitRelative, estimate=True)
MOVES = {
    "action_scale": (OrbitRelative, partial(OrbitRelative, action_scale=1), PROPELLER),
    "estimate on Rough": (ESTIMATE, ESTIMATE, ROUGH),
    "spin_action": (OrbitRelative, partial(OrbitRelative, spin_action=True), PROPELLER),
    "residual base": (partial(Residual, policy="lqr"), partial(Residual, policy="icpm"), PROPELLER),
    "residual scale": (partial(Residual, policy="lqr"), partial(Residual, policy="lqr", scale=0.1), PROPELLER),
}


@pytest.mark.slow
@pytest.mark.parametrize("move", MOVES)
def test_a_model_is_trained_further_behind_other_wrappers_only_with_their_spaces(tmp_path, move):
    old, new, env_id = MOVES[move]
    path = tmp_path / "model.zip"
    first = trained(single(old))
    first.save(path)
    env = single(new, env_id)
    for change_env in (partial(PPO.load, path), first.set_env):
        with pytest.raises(ValueError, match="spaces do not match"):
            change_env(env)

    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    agent = PPO.load(path, env, custom_objects=spaces).learn(32)
    agent.save(path)
    entries = [agent, Wrapped(agent), Wrapped(agent, new), Wrapped(path, env), Wrapped(path, new)]
    for entry in entries if "residual" in move else [*entries, path]:
        assert_scored_as_in(env, agent, entry, env_id)


def test_a_model_is_not_trained_further_with_other_limits_but_is_with_other_disturbances(tmp_path):
    trained(single()).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="spaces do not match"):
        PPO.load(tmp_path / "model.zip", gym.make(PROPELLER, max_offset=0.03))
    assert evaluate(PPO.load(tmp_path / "model.zip", gym.make(ROBUST)), episodes=1).env_id == ROBUST


def test_loaded_statistics_do_not_hide_the_new_wrappers(tmp_path):
    agent = trained(VecNormalize(single(OrbitRelative)))
    agent.get_env().save(tmp_path / "statistics.pkl")
    inner = DummyVecEnv([lambda: OrbitRelative(gym.make(PROPELLER, **SHORT), 1)])
    normalizer = VecNormalize.load(tmp_path / "statistics.pkl", inner)
    normalizer.training = normalizer.norm_reward = False
    agent.set_env(VecMonitor(normalizer))
    assert_scored_as_in(agent.get_env(), agent, agent)


@pytest.mark.parametrize("make_env", [lambda: single(OrbitRelative), lambda: VecNormalize(single())])
def test_a_zero_residual_of_a_live_model_is_that_model(make_env):
    agent = trained(make_env())
    corrected = Wrapped(lambda _: [0, 0], lambda env: Residual(env, agent))
    np.testing.assert_allclose(scores(corrected), scores(agent), atol=1e-4)
    # Users' zips hold this note.
    assert Residual(gym.make(PROPELLER), agent).action_space.devilstick_corrects == "PPO with scale=0.5"


def test_residual_takes_a_function_or_a_predict_with_fewer_arguments():
    class Constant:
        def predict(self, obs):
            return np.broadcast_to([-0.4, 0.0], (*obs.shape[:-1], 2))

    for base in (Constant(), lambda obs: [-0.4, 0.001 * obs[2]]):
        corrected = Wrapped(lambda _: [0, 0], partial(Residual, policy=base))
        np.testing.assert_allclose(scores(corrected), scores(base), atol=1e-6)


@pytest.mark.parametrize("with_env", [False, True])
def test_the_layout_of_the_hugging_face_hub(tmp_path, with_env):
    env = VecNormalize(single(OrbitRelative))
    agent = SAC("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}).learn(32)
    path = tmp_path / "sac-propeller.zip"
    agent.save(path)
    SAC.load(path, env if with_env else None).save(path)
    env.training = False
    env.reset()
    env.save(tmp_path / "vec_normalize.pkl")
    assert_scored_as_in(env, agent, path)


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


STATISTICS = ["mine_vecnormalize.pkl", "vec_normalize.pkl", "vecnormalize.pkl", "other-v2/vecnormalize.pkl"]


@pytest.mark.parametrize("needed", [None, "mine_vecnormalize.pkl"])
def test_only_the_file_that_a_zip_needs_is_opened_and_the_table_names_it(tmp_path, needed):
    agent = trained(VecNormalize(single()) if needed else single())
    agent.save(tmp_path / "mine.zip")
    (tmp_path / "other-v2").mkdir()
    for name in STATISTICS:
        (tmp_path / name).write_bytes(pickle.dumps(LeavesATrace(tmp_path / "trace")))
    if needed:
        agent.get_env().save(tmp_path / needed)
    report = evaluate({"zip": tmp_path / "mine.zip", "live": agent}, episodes=2, env_kwargs=SHORT)
    np.testing.assert_array_equal(report.returns["zip"], report.returns["live"])
    assert report.inputs["zip"] == "raw observations" + (f", statistics of {needed}" if needed else "")
    assert not (tmp_path / "trace").exists()


def test_the_statistics_of_another_envs_folder_are_not_taken(tmp_path):
    trained(VecNormalize(single())).save(tmp_path / "mine.zip")
    (tmp_path / "other-v2").mkdir()
    (tmp_path / STATISTICS[-1]).write_bytes(pickle.dumps(LeavesATrace(tmp_path / "trace")))
    with pytest.raises(FileNotFoundError, match="mine_vecnormalize"):
        evaluate(tmp_path / "mine.zip")
    assert not (tmp_path / "trace").exists()


def test_changed_observations_are_noticed_on_a_routine_too(tmp_path):
    def doubled(env):
        return TransformObservation(env, lambda obs: 2 * obs, env.observation_space)

    trained(single(doubled, ROUTINE)).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="behind a wrapper that this env does not have"):
        load_policy(tmp_path / "model.zip", gym.make(ROUTINE))


def test_missing_statistics_of_a_stacked_routine_are_noticed(tmp_path):
    env = VecNormalize(VecFrameStack(single(env_id=ROUTINE), 20))
    SAC("MlpPolicy", env, seed=0, buffer_size=100, policy_kwargs={"net_arch": [8]}).learn(16).save(tmp_path / "sac.zip")
    with pytest.raises(FileNotFoundError, match="trained with VecNormalize"):
        load_policy(tmp_path / "sac.zip", VecFrameStack(single(env_id=ROUTINE), 20))


@pytest.mark.parametrize("policy", ["LinearPolicy", "MlpPolicy"])
def test_the_zip_of_ars(tmp_path, policy):
    agent = ARS(policy, single(OrbitRelative), zero_policy=False, n_delta=2, seed=0).learn(1)
    agent.save(tmp_path / "ars.zip")
    np.testing.assert_array_equal(scores(tmp_path / "ars.zip"), scores(agent))


def test_a_function_can_stand_for_vec_frame_stack(tmp_path):
    def stack(env, count=3):
        return FlattenObservation(FrameStackObservation(env, count, padding_type="zero"))

    agent = trained(VecFrameStack(single(OrbitRelative), 3))
    path = tmp_path / "model.zip"
    agent.save(path)
    assert_scored_as_in(agent.get_env(), agent, Wrapped(path, lambda env: stack(OrbitRelative(env))))
    with pytest.raises(ValueError, match="shape") as refusal:
        scores(Wrapped(path, lambda env: stack(OrbitRelative(env), 2)))
    assert "give it as" not in str(refusal.value)


def as_dict(env):
    return TransformObservation(env, lambda obs: {"stick": obs}, gym.spaces.Dict(stick=env.observation_space))


def test_dict_observations_are_refused_in_words():
    agent = PPO("MultiInputPolicy", single(as_dict), policy_kwargs={"net_arch": [8]})
    for policy, env in ((Wrapped(agent), PROPELLER), (lambda _: [0, 0], as_dict(gym.make(PROPELLER)))):
        with pytest.raises(ValueError, match=r"observations are a Dict.*FlattenObservation"):
            rollout(policy, env)
        with pytest.warns(UserWarning, match="observations are a Dict"):
            evaluate(policy, env, episodes=2, env_kwargs=SHORT)


def test_make_vec_env_takes_dict_observations():
    envs = make_vec_env(lambda: as_dict(gym.make(PROPELLER, **SHORT)), 2)
    agent = PPO("MultiInputPolicy", envs, n_steps=16, batch_size=32, n_epochs=1).learn(32)
    assert scores(lambda obs: agent.predict({"stick": obs}, deterministic=True)[0]).shape == (2,)


def test_a_controller_of_the_other_kind_is_explained(env):
    task = task_of(env)
    design = model.design_icpm(task.orbit)
    for use in (rollout, evaluate, partial(Residual, env), partial(load_policy, env=env)):
        with pytest.raises(TypeError, match=r"is not a policy.*ICPM\(env\)"):
            use(design)
    for policy in (load_policy("lqr", env), "lqr"):
        with pytest.raises(TypeError, match=r"function from a state .* to \(I, r\).*rollout"):
            model.simulate(task.parameters, PAPER_START, 6, policy)


def test_the_report_says_which_pretrained_agent_played():
    spreads = {"mass_spread": 0.15, "inertia_spread": 0.15}
    by_id = evaluate("ppo", episodes=1, env_kwargs=SHORT | spreads)
    by_class = evaluate(["ppo", "ppo@robust"], DevilStickEnv(**spreads), episodes=1, env_kwargs=SHORT)
    assert "ppo (orbit error, trained on propeller)" in str(by_id)
    assert by_class.inputs["ppo"] == by_class.inputs["ppo@robust"] == "orbit error, history of 8, trained on robust"
    assert by_class.returns["ppo"] == by_class.returns["ppo@robust"]
    assert evaluate("ppo", episodes=1, env_kwargs=SHORT).inputs == {"ppo": "orbit error"}


def in_si_units():
    return gym.make(PROPELLER, action_units="si", **SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("history", [0, 2])
@pytest.mark.usefixtures("few_validation_episodes")
def test_the_model_of_a_raw_run_in_si_units_has_the_runs_score(tmp_path, history):
    settings = TINY["ppo"] | {"history": history, "learning_rate": 0.1}
    run = train(
        tmp_path / "run", in_si_units, steps=32, hyperparameters=settings, observation="raw", progress_bar=False
    )
    agent = load_model(run, in_si_units)
    agent.save(tmp_path / "model.zip")
    agent.get_vec_normalize_env().save(tmp_path / "vecnormalize.pkl")
    entries = {"run": run, "live": agent, "wrapped": Wrapped(agent), "zip": tmp_path / "model.zip"}
    report = evaluate(entries, in_si_units, episodes=4)
    assert report.inputs["run"] == report.inputs["live"] == report.inputs["wrapped"]
    assert report.inputs["zip"] == f"{report.inputs['run']}, statistics of vecnormalize.pkl"
    for label in entries:
        np.testing.assert_allclose(report.returns[label], report.returns["run"], atol=1e-4)
    normalized = evaluate(agent, PROPELLER, episodes=4, env_kwargs=SHORT)
    np.testing.assert_allclose(normalized.returns["PPO"], report.returns["run"], atol=1e-4)
