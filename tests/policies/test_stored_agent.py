import dataclasses
import itertools
import json
import re
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, PRETRAINED, PROPELLER, ROBUST, ROOT, ROUGH, TINY, python
from stable_baselines3 import PPO, SAC

from gym_devilstick import evaluate, load_policy
from gym_devilstick.agents import load_model, train
from gym_devilstick.baselines.policy import replace_last_action
from gym_devilstick.envs import DevilStickVectorEnv
from gym_devilstick.policies.stored_agent import StoredAgent


@pytest.fixture
def spy(monkeypatch):
    """Keeps the latest plain observations and actions of any vector env, beneath the learner's wrappers."""
    latest = SimpleNamespace()
    reset, step = DevilStickVectorEnv.reset, DevilStickVectorEnv.step

    def reset_and_record(env, **options):
        latest.observations, info = reset(env, **options)
        return latest.observations, info

    def step_and_record(env, actions):
        latest.actions = actions
        latest.observations, *rest = step(env, actions)
        return latest.observations, *rest

    monkeypatch.setattr(DevilStickVectorEnv, "reset", reset_and_record)
    monkeypatch.setattr(DevilStickVectorEnv, "step", step_and_record)
    return latest


def remember_actions(policy, state, actions):
    """Put the model's actions in the policy's memory, or the policy's rounding errors would feed on themselves.

    An action at a limit no longer tells what the model asked for, so there the policy keeps its own memory.
    """
    is_at_limit = (np.abs(actions) == 1).any(axis=1, keepdims=True)
    replaced = replace_last_action(policy, state, actions)
    return tuple(np.where(is_at_limit, own, models) for own, models in zip(state, replaced, strict=True))


def assert_acts_like_sb3(policy, model, spy, steps):
    """Run SB3's model through its wrappers, and the stored policy on the plain observations beneath them."""
    env = model.get_env()
    env.training = False
    env.seed(0)
    seen = env.reset()
    state = None
    starts = None
    for _ in range(steps):
        ours, state = policy.predict(spy.observations, state, starts)
        outputs, _ = model.predict(seen, deterministic=True)
        seen, _, starts, _ = env.step(outputs)
        np.testing.assert_allclose(ours, spy.actions, rtol=0, atol=2e-5)
        if state is not None:
            state = remember_actions(policy, state, spy.actions)


@pytest.mark.parametrize(
    ("algo", "observation", "history", "residual"),
    [
        ("ppo", "raw", 0, None),
        ("ppo", "raw", 2, "lqr"),
        ("sac", "raw", 3, None),
        ("ppo", "error", 2, None),
        ("sac", "error", 0, None),
        ("ppo", "estimate", 1, None),
    ],
)
@pytest.mark.usefixtures("no_curves", "few_validation_episodes")
def test_an_exported_agent_acts_like_the_live_model(tmp_path, monkeypatch, spy, algo, observation, history, residual):
    algorithm = {"ppo": PPO, "sac": SAC}[algo]
    learn = algorithm.learn
    models = []

    monkeypatch.setattr(algorithm, "learn", lambda *arguments, **options: models.append(learn(*arguments, **options)))
    monkeypatch.setattr("gym_devilstick.agents.training._STAGES", 1)  # so that the run keeps the model's last policy
    hyperparameters = TINY[algo] | {"observation": observation, "history": history}
    train(tmp_path, ROBUST, algo, steps=200, residual=residual, hyperparameters=hyperparameters, progress_bar=False)
    (model,) = models
    assert_acts_like_sb3(load_policy(tmp_path / "policy.npz", gym.make(ROBUST)), model, spy, 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "name"), [*itertools.product(IDS, ["ppo", "sac"]), (ROBUST, "ekf-ppo"), (ROUGH, "ekf-ppo")]
)
def test_a_shipped_agent_acts_like_sb3_with_its_weights(spy, env_id, name):
    model = load_model(name, env_id)
    assert_acts_like_sb3(load_policy(name, gym.make(env_id)), model, spy, 125)


def test_ekf_ppo_names_the_tasks_that_have_it(env):
    with pytest.raises(ValueError, match=r"only for robust, rough"):
        load_policy("ekf-ppo", env)


@pytest.mark.slow
def test_shipped_agents_reach_their_published_scores_without_torch():
    code = """
import pathlib, gym_devilstick
from gym_devilstick.evaluation import Report
for task in ("propeller", "robust", "spinup", "rough", "back-and-forth", "routine", "freestyle", "freestyle-robust"):
    published = Report.load(pathlib.Path(sys.argv[1]) / f"{task}.json")
    shipped = [name for name in published.inputs if name in ("ppo", "sac", "ekf-ppo", "apg")]
    report = gym_devilstick.evaluate(shipped, published.env_id, seed=published.seed, env_kwargs=published.env_kwargs)
    for name, returns in report.returns.items():
        print(task, name, returns.mean() - published.returns[name].mean())
"""
    printed = python(code, ROOT / "baselines" / "leaderboard", without=["torch", "stable_baselines3", "jax"])
    rows = [line.split() for line in printed.splitlines()]
    assert len(rows) == len(list(PRETRAINED.glob("*.npz")))
    for task, name, gap in rows:
        # On Rough and on the routines, another processor's rounding can decide a near drop.
        assert abs(float(gap)) < (0.3 if task in ("rough", "routine", "freestyle", "freestyle-robust") else 0.01), (
            task,
            name,
        )


def rewritten(tmp_path, description=(), **arrays):
    with np.load(PRETRAINED / "propeller-ppo.npz") as file:
        text = json.dumps(json.loads(str(file["description"])) | dict(description))
        np.savez(tmp_path / "agent.npz", **{**file, "description": text, **arrays})
    return tmp_path / "agent.npz"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"description": {"version": 99}}, "format version 99.*Upgrade"),
        ({"description": {"activation": "gelu"}}, "damaged.*gelu"),
        ({"mean": np.full(7, np.nan)}, "damaged.*finite"),
        ({"mean": np.array([print], object)}, "damaged"),  # would need pickle
    ],
)
def test_a_bad_agent_file_is_explained(env, tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        load_policy(rewritten(tmp_path, **change), env)


def test_a_cut_or_altered_file_is_damaged(env, tmp_path):
    data = (PRETRAINED / "propeller-ppo.npz").read_bytes()
    for broken in (b"", data[:3000], data[:5000] + b"\0" * 8 + data[5008:]):
        (tmp_path / "agent.npz").write_bytes(broken)
        with pytest.raises(ValueError, match="is damaged"):
            load_policy(tmp_path / "agent.npz", env)
    with pytest.raises(ValueError, match=r"has a policy\.npz"):
        load_policy(tmp_path, env)


@pytest.mark.parametrize("arguments", [{"radius": 2}, {"impulses_per_cycle": 8}, {"target_speed": 9}])
def test_an_agent_for_other_spaces_is_refused(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        load_policy("ppo", gym.make(PROPELLER, **arguments))


def test_an_agent_survives_saving(tmp_path):
    agent = StoredAgent.load(PRETRAINED / "robust-sac.npz")
    agent.save(tmp_path / "copy.npz")
    np.testing.assert_equal(dataclasses.asdict(StoredAgent.load(tmp_path / "copy.npz")), dataclasses.asdict(agent))


@pytest.mark.usefixtures("no_curves", "few_validation_episodes")
def test_the_manuals_export_works_for_a_newly_trained_agent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train("run", steps=32, hyperparameters=TINY["ppo"], progress_bar=False)
    save, define, _ = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "export.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(re.sub(r"np\.load\(.*\),", 'np.load("run/policy.npz"),', save) + define, names)
    returns = evaluate({"export": names["act"], "run": "run"}, episodes=5).returns
    np.testing.assert_allclose(returns["export"], returns["run"], rtol=1e-3)
