"""A PPO run that starts from another run keeps its exploration noise, unless log_std_init is given."""

import json

import gymnasium as gym
import pytest
from helpers import SHORT, TINY, read_config, start_run

from gym_devilstick.agents import load_model, train

pytestmark = pytest.mark.usefixtures("no_curves")

NO_LEARNING = TINY["ppo"] | {"learning_rate": 0}
PARENT_LOG_STD = -1.0


def fine_tune(out, parent, env_id=None, **hyperparameters):
    options = {"start_from": parent, "steps": 32, "progress_bar": False}
    return train(out, env_id, hyperparameters=NO_LEARNING | hyperparameters, **options)


def log_std(run):
    return load_model(run).policy.log_std[0].item()


@pytest.fixture(scope="module")
def parent(tmp_path_factory, without_curves):
    hyperparameters = NO_LEARNING | {"log_std_init": PARENT_LOG_STD, "history": 1}
    with without_curves():
        folder = tmp_path_factory.mktemp("parent")
        return train(folder, steps=32, env_kwargs=SHORT, hyperparameters=hyperparameters, progress_bar=False)


@pytest.mark.parametrize("name", ["log_std_init", "LOG_STD_INIT"])
def test_a_given_value_applies_even_if_the_recipe_has_the_same(tmp_path, parent, name):
    value = start_run(tmp_path / "recipe", "propeller", "ppo")["hyperparameters"]["log_std_init"]
    run = fine_tune(tmp_path / "run", parent, **{name: value})
    assert log_std(run) == pytest.approx(value)
    repeated = train(tmp_path / "repeated", config=run / "config.json", progress_bar=False)
    assert log_std(repeated) == pytest.approx(value)


@pytest.mark.slow
def test_the_recipes_value_does_not_apply(tmp_path, parent, monkeypatch):
    spec = gym.spec("DevilStickPropeller-v0")
    delayed = gym.envs.registration.EnvSpec(
        "Delayed-v0",
        spec.entry_point,
        max_episode_steps=8,
        kwargs={"observation_delay": 1},
        vector_entry_point=spec.vector_entry_point,
    )
    monkeypatch.setitem(gym.registry, "Delayed-v0", delayed)
    assert log_std(fine_tune(tmp_path, parent, "Delayed-v0")) == PARENT_LOG_STD


def test_a_value_given_with_a_config_applies_but_cannot_change_a_resumed_run(tmp_path, parent):
    run = fine_tune(tmp_path / "run", parent)
    given = {"log_std_init": read_config(run)["hyperparameters"]["log_std_init"]}
    repeated = train(tmp_path / "repeated", config=run / "config.json", hyperparameters=given, progress_bar=False)
    assert log_std(repeated) == pytest.approx(given["log_std_init"])
    with pytest.raises(ValueError, match="resets_log_std False, not True"):
        train(run, resume=True, hyperparameters=given)


@pytest.mark.parametrize(("stored_value", "expected"), [(-2.0, PARENT_LOG_STD), (-3.0, -3.0)])
def test_a_config_of_version_2_repeats_the_run_that_it_describes(tmp_path, parent, stored_value, expected):
    path = fine_tune(tmp_path / "run", parent, log_std_init=stored_value) / "config.json"
    content = json.loads(path.read_bytes()) | {"version": 2}
    del content["resets_log_std"]
    path.write_text(json.dumps(content))
    repeated = train(tmp_path / "repeated", config=path, progress_bar=False)
    assert log_std(repeated) == expected
