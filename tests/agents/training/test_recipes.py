"""Which recipe a new run gets, and that a stored run does not depend on the current recipes."""

import gymnasium as gym
import pytest
from helpers import (
    BACK_AND_FORTH,
    PROPELLER,
    ROBUST,
    ROUGH,
    ROUTINE,
    SHORT,
    SPIN_UP,
    TINY,
    best_evaluation,
    read_config,
    same_arrays,
    start_run,
)

from gym_devilstick import load_policy
from gym_devilstick.agents import load_model, recipes, train


@pytest.mark.parametrize("algo", ["ppo", "sac", "apg"])
@pytest.mark.parametrize(
    ("env_id", "env_kwargs", "task_of_recipe"),
    [
        (PROPELLER, {"observation_delay": 2}, ROUGH),
        (ROBUST, {"observation_delay": 1}, ROUGH),
        (PROPELLER, {"mass_spread": 0.1}, ROBUST),
        (PROPELLER, {"rest_start_probability": 1}, SPIN_UP),
        (PROPELLER, {"gravity": 9}, PROPELLER),
        (PROPELLER, {"pattern": "flip"}, BACK_AND_FORTH),
        (PROPELLER, {"patterns": ["flip", "back-and-forth"], "mass_spread": 0.1}, ROUTINE),
        (ROUTINE, {"mass_spread": 0.1}, ROUTINE),
    ],
)
def test_the_recipe_follows_the_arguments_of_the_env(tmp_path, env_id, env_kwargs, task_of_recipe, algo):
    config = start_run(tmp_path, env_id, algo, env_kwargs=env_kwargs)
    tuned = recipes.recipe(task_of_recipe, algo, "error")
    assert config["steps"] == tuned.steps
    assert config["hyperparameters"] == config["hyperparameters"] | tuned.hyperparameters


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_the_history_covers_a_long_delay_unless_it_is_given(tmp_path, algo):
    delay = {"observation_delay": 8}
    assert start_run(tmp_path / "recipe", PROPELLER, algo, env_kwargs=delay)["hyperparameters"]["history"] > 8
    config = start_run(tmp_path / "given", PROPELLER, algo, env_kwargs=delay, hyperparameters={"history": 2})
    assert config["hyperparameters"]["history"] == 2


def test_spin_up_with_a_delay_gets_a_history_and_keeps_its_easier_starts(tmp_path):
    config = start_run(tmp_path, SPIN_UP, "ppo", env_kwargs={"observation_delay": 1})
    assert config["hyperparameters"]["history"] > 0
    assert config["curriculum"]["rest_start_probability"] == 0.5


def test_an_own_id_with_a_delay_gets_the_recipe_for_delays(tmp_path, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Delayed-v0", gym.spec(PROPELLER).entry_point, kwargs={"observation_delay": 1})
    monkeypatch.setitem(gym.registry, "Delayed-v0", spec)
    config = start_run(tmp_path, "Delayed-v0", "ppo")
    assert config["hyperparameters"] == start_run(tmp_path / "rough", ROUGH, "ppo")["hyperparameters"]


@pytest.mark.usefixtures("no_curves")
def test_a_stored_run_resumes_and_repeats_without_reading_any_recipe(tmp_path, shared_run, monkeypatch):
    run = train(tmp_path / "run", start_from=shared_run(), steps=32, hyperparameters=TINY["ppo"], progress_bar=False)
    policy = (run / "policy.npz").rename(tmp_path / "policy.npz")
    (run / "checkpoint.pt").unlink()
    monkeypatch.setattr(recipes, "recipe", None)
    train(run, resume=True, progress_bar=False)
    repeated = train(tmp_path / "repeated", config=run / "config.json", progress_bar=False)
    assert same_arrays(run / "policy.npz", policy)
    assert same_arrays(repeated / "policy.npz", policy)


def test_a_loaded_model_does_not_get_hyperparameters_that_a_later_recipe_adds(shared_run, monkeypatch):
    run = shared_run()
    before = load_model(run).target_kl
    monkeypatch.setitem(recipes.recipe(ROBUST, "ppo", "error").hyperparameters, "target_kl", 0.123)
    assert load_model(run).target_kl == before


@pytest.mark.usefixtures("no_curves", "few_validation_episodes")
@pytest.mark.parametrize("held_out", ["test", pytest.param("classic", marks=pytest.mark.slow)])
def test_a_held_out_set_is_used_neither_to_train_nor_to_choose_the_policy(tmp_path, capsys, held_out):
    def run(patterns):
        arguments = {"steps": 64, "env_kwargs": {"patterns": patterns, **SHORT}, "hyperparameters": TINY["ppo"]}
        return train(tmp_path / patterns, "freestyle", **arguments)

    asked = run(held_out)
    assert "with patterns=train in place of the held-out set" in capsys.readouterr().out
    config = read_config(asked)
    assert (config["env_kwargs"]["patterns"], config["curriculum"]["patterns"]) == (held_out, "train")
    assert load_policy(asked, gym.make("DevilStickFreestyle-v0")).agent.description.env_kwargs["patterns"] == "train"
    plain = run("train")
    assert same_arrays(asked / "policy.npz", plain / "policy.npz")
    assert best_evaluation(asked)["return"] == best_evaluation(plain)["return"]


def test_a_function_whose_env_has_a_held_out_set_is_refused(tmp_path):
    with pytest.raises(ValueError, match="'long' is held out"):
        train(tmp_path, lambda: gym.make("DevilStickFreestyle-v0", patterns="long"))
