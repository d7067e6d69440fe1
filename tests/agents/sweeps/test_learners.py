"""Comparing learning methods. The counts are checked against tallies that the learners keep themselves."""

import copy
import json
import multiprocessing
import pickle
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

import gymnasium as gym
import numpy as np
import pytest
from filelock import FileLock
from helpers import ROOT, SHORT, contents, read_progress, tiny_flags
from matplotlib import rc_context
from scipy import stats

from gym_devilstick import compare_learners, evaluate
from gym_devilstick.envs import DevilStickVectorEnv, task_of
from gym_devilstick.evaluation import LearningCurves, Wrapped
from gym_devilstick.wrappers import OrbitRelative, VectorOrbitRelative

DROP = np.array([1, -1], np.float32)  # the hardest hit, at the end that stops the spin
FEW = {"episodes": 4, "env_kwargs": SHORT, "progress_bar": False}


def compare(learners, steps=100, seeds=1, **arguments):
    return compare_learners(learners, steps=steps, seeds=seeds, **FEW | arguments)


def counts(result):
    return [(row["steps"], row["drops"]) for row in result.records()]


def table_rows(result):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in str(result).splitlines()]


def drop(env, times):
    for _ in range(times):
        env.reset(seed=0)
        assert env.step(DROP)[2]


def dropper(envs, seed):
    """Drops the stick in each of its steps, and has a better policy after every ten."""
    env = envs.make()
    for policy in ("dvhc", "icpm", "lqr"):
        drop(env, 10)
        yield policy


def test_the_steps_and_drops_of_all_envs_are_counted_and_a_call_that_only_resets_is_no_step():
    def learner(envs, seed):
        drop(envs.make(), 3)
        yield "lqr"

        batch = envs.make_vec(4)
        assert type(batch.unwrapped) is DevilStickVectorEnv
        batch.reset(seed=seed)
        for _ in range(4):  # two of these calls only reset
            batch.step(np.tile(DROP, (4, 1)))
        yield "lqr"

        batch.step(np.tile(DROP, (4, 1)))
        batch.reset(options={"reset_mask": np.array([True, False, False, False])})
        batch.step(np.tile(DROP, (4, 1)))  # only the first env steps
        yield "lqr"

        same_step = envs.make_vec(2, autoreset_mode="SameStep")
        same_step.reset(seed=seed)
        for _ in range(3):
            same_step.step(np.tile(DROP, (2, 1)))
        yield "lqr"

        on_orbit = VectorOrbitRelative(envs.make_vec(5, start_spread=0, max_episode_steps=2))
        on_orbit.reset(seed=seed)
        for _ in range(3):  # a time limit is no drop
            on_orbit.step(np.zeros((5, 2)))
        drop(copy.deepcopy(envs.make()), 2)
        yield "lqr"

    assert counts(compare(learner)) == [(3, 3), (11, 11), (16, 16), (22, 22), (34, 24)]


def test_a_pickled_env_and_that_of_an_earlier_run_are_refused():
    with pytest.warns(UserWarning, match="pickled env"):
        compare(lambda envs, seed: drop(pickle.loads(pickle.dumps(envs.make())), 1))
    stored = []

    def learner(envs, seed):
        stored.append(envs.make())
        drop(stored[0], 1)
        yield from dropper(envs, seed)

    with pytest.warns(UserWarning, match="seed 1 failed: .* one of an earlier run"):
        compare(learner, seeds=2)


def test_a_users_own_env_is_counted_in_the_same_way():
    def learner(envs, seed):
        batch = envs.make_vec(3)
        batch.reset(seed=seed)
        for _ in range(3):
            batch.step(np.tile(DROP, (3, 1)))
        yield "lqr"

    result = compare(learner, env_id=lambda: gym.wrappers.ClipReward(gym.make("DevilStickPropeller-v0"), 0, 0.5))
    assert counts(result) == [(6, 6)]
    assert 0 < result.records()[0]["return"] <= 0.5 * SHORT["max_episode_steps"]


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
def test_a_live_model_is_scored_behind_its_wrappers_and_its_steps_are_its_own_count(batched):
    from stable_baselines3 import PPO

    models = []

    def learner(envs, seed):
        env = envs.make_vec_env(2, wrapper=VectorOrbitRelative) if batched else OrbitRelative(envs.make())
        models.append(PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=seed))
        while True:
            yield models[0].learn(32, reset_num_timesteps=False)

    result = compare(learner, steps=64)
    assert [steps for steps, _ in counts(result)] == [32, 64] == [32, models[0].num_timesteps]
    (returns,) = evaluate(models[0], episodes=4, env_kwargs=SHORT).returns.values()
    assert result.records()[-1]["return"] == pytest.approx(returns.mean())
    assert "learner (orbit error)" in str(result)


def test_each_policy_is_scored_as_evaluate_scores_it_and_the_latest_counts():
    def learner(envs, seed):
        yield from dropper(envs, seed)
        drop(envs.make(), 90)
        yield "dvhc"

    result = compare(learner, steps=1000, eval_seed=3, reference="lqr")
    report = evaluate(["dvhc", "icpm", "lqr"], episodes=4, seed=3, env_kwargs=SHORT)
    dvhc, icpm, lqr = (returns.mean() for returns in report.returns.values())
    assert [row["return"] for row in result.records()] == [dvhc, icpm, lqr, dvhc]
    assert result.controllers == {"icpm": icpm, "lqr": lqr}
    lines = table_rows(result)
    assert ["learner", "1", f"{lqr:.1f}", f"{dvhc:.1f}", "120"] in lines
    assert ["learner", "1 of 1", "30", "30"] in lines


@pytest.mark.parametrize(
    ("made", "note"),
    [
        ([{"observation_delay": 0}], "observation_delay=0"),
        ([{"world": {"mass": 0.11}}, {"world.gravity": 9}], "world.mass=0.11, world.gravity=9"),
        ([{"observation_delay": 1, "gravity": 9.81, "world.mass": 0.1, **SHORT, "mass_spread": 0}], "mass_spread=0"),
        ([{"max_episode_steps": steps} for steps in (4, 6, 4)], "max_episode_steps=4 and 6"),
        ([{"max_episode_steps": steps} for steps in range(1, 6)], "max_episode_steps=1 and 2 and 3 and 4 and 5"),
    ],
)
def test_the_table_the_plot_and_the_file_say_which_arguments_a_learner_changed(made, note, tmp_path):
    def learner(envs, seed):
        for arguments in made:
            envs.make(**arguments)
        yield from dropper_of_zeros(envs, seed)

    compare(learner, env_id="rough").save(tmp_path / "curves.json")
    result = LearningCurves.load(tmp_path / "curves.json")
    assert f"| learner (trained with {note}) " in str(result)
    assert note in result.plot().legends[0].get_texts()[0].get_text().replace("\n", " ")


@pytest.mark.parametrize("method", ["make_vec", pytest.param("make_vec_env", marks=pytest.mark.slow)])
def test_a_change_shows_even_if_only_a_batch_of_a_later_seed_has_it(method):
    def learner(envs, seed):
        if seed == 1:
            getattr(envs, method)(2, start_spread=0)
        yield from dropper(envs, seed)

    assert "| learner (trained with start_spread=0) " in str(compare(learner, seeds=2))


@pytest.mark.slow
def test_a_recipe_tells_its_curriculum_as_its_published_curves_do():
    (own,) = compare("ppo", env_id="routine", steps=16, env_kwargs={}).curves
    assert own.given.endswith("; trained with hits_per_command=6, max_episode_steps=30")
    assert {curve.given for curve in LearningCurves.published("routine").curves if curve.learner == "ppo"} == {
        own.given
    }


def test_a_learner_is_stopped_at_its_budget_even_if_it_catches_errors():
    taken = []

    def learner(envs, seed):
        env = envs.make()
        assert envs.budget == 103
        while True:
            try:
                drop(env, 1)
            except Exception:
                continue
            taken.append(envs.steps)
            if len(taken) % 2 == 0:
                yield "lqr"

    steps = [steps for steps, _ in counts(compare(learner, steps=103))]
    assert taken == list(range(1, 104))
    assert steps[:5] == [2, 4, 6, 8, 10]
    # The policy of step 102 came too soon after that of step 100. It is scored last, and may have learnt since.
    assert steps[-3:] == [90, 100, 103]


def test_a_batch_does_not_go_over_the_budget():
    def learner(envs, seed):
        batch = envs.make_vec(8, autoreset_mode="SameStep")
        batch.reset(seed=seed)
        while True:
            batch.step(np.tile(DROP, (8, 1)))
            yield "lqr"

    assert counts(compare(learner, steps=30))[-1] == (24, 24)


def raises(envs, seed):
    yield from dropper(envs, seed)
    raise RuntimeError("out of ideas")


def exits_with(status):
    def learner(envs, seed):
        yield from dropper(envs, seed)
        sys.exit(status)

    return learner


def returns_a_policy(envs, seed):
    drop(envs.make(), 1)
    return "lqr"


def trains_for_ever(envs, seed):
    drop(envs.make(), 10**9)
    yield "lqr"


def yields_only_before_training(envs, seed):
    yield "random"
    yield from trains_for_ever(envs, seed)


def has_more_envs_than_steps(envs, seed):
    batch = envs.make_vec(128)
    batch.reset(seed=seed)
    while True:
        yield "lqr"
        batch.step(np.tile(DROP, (128, 1)))


def uses_its_own_env(envs, seed):
    while True:
        drop(gym.make("DevilStickPropeller-v0"), 1)
        yield "lqr"


def plans_in_our_envs(envs, seed):
    drop(envs.make(), 100)
    yield lambda observation: drop(envs.make(), 1)


def yields_nan(envs, seed):
    drop(envs.make(), 1)
    yield lambda observation: [np.nan, 0]


@pytest.mark.parametrize(
    ("learner", "cause"),
    [
        (raises, "out of ideas .at test_learners.py"),
        (exits_with(None), r"called sys.exit\(None\).* .at test_learners.py"),
        (exits_with(0), r"called sys.exit\(0\)"),
        (exits_with(3), r"called sys.exit\(3\)"),
        (exits_with("diverged"), r"called sys.exit\('diverged'\)"),
        (returns_a_policy, "never yields. Write `yield"),
        (trains_for_ever, "took 100 of its 100 steps, and yielded no trained policy"),
        (yields_only_before_training, "took 100 of its 100 steps, and yielded no trained policy"),
        (has_more_envs_than_steps, "took 0 of its 100 steps.* n envs counts as n"),
        (lambda envs, seed: iter([]), "yielded no trained policy"),
        (uses_its_own_env, "took 0 of its 100 steps.* the envs that `envs` makes"),
        (lambda envs, seed: iter(["lqr"]), "took 0 of its 100 steps"),
        (lambda envs, seed: iter([envs.make(patterns="Test")]), "is held out"),
        (plans_in_our_envs, "may not step the learner's envs"),
        (yields_nan, "The policy returned .nan"),
    ],
)
def test_a_learner_that_fails_is_reported_and_the_others_are_kept(learner, cause):
    with pytest.warns(UserWarning, match=f"bad, seed 0 failed: .*{cause}"):
        result = compare({"bad": learner, "good": dropper})
    assert list(result.errors) == ["bad, seed 0"]
    assert [row["steps"] for row in result.records() if row["learner"] == "good"] == [10, 20, 30]
    assert "| good " in str(result)
    assert [row[1] for row in table_rows(result) if row[:1] == ["bad"]] == ["0 of 1"]
    assert "bad, seed 0 failed" in str(result)


@pytest.mark.slow
def test_a_model_that_rounds_its_steps_up_is_told_to_round_them_down():
    from stable_baselines3 import PPO

    def learner(envs, seed):
        yield PPO("MlpPolicy", envs.make(), n_steps=64, n_epochs=1).learn(envs.budget)

    with pytest.warns(UserWarning, match="100 steps.* round its steps down"):
        compare(learner)
    assert compare(learner, steps=128).records()[-1]["steps"] == 128


def test_a_run_that_fails_late_keeps_its_scores_until_it_is_run_again():
    with pytest.warns(UserWarning, match="out of ideas"):
        failed = compare({"a": raises})
    assert counts(failed) == [(10, 10), (20, 20), (30, 30)]
    assert failed + compare({"a": dropper}) == compare({"a": dropper})


def interrupted_in_seed_1(envs, seed):
    yield from dropper(envs, seed)
    if seed == 1:
        raise KeyboardInterrupt


def test_ctrl_c_gives_the_finished_runs_and_the_others_can_be_added_later(tmp_path):
    with pytest.warns(UserWarning, match="interrupted"), suppress(KeyboardInterrupt):
        compare({"a": interrupted_in_seed_1}, seeds=3).save(tmp_path / "curves.json")
    result = LearningCurves.load(tmp_path / "curves.json")
    assert list(result.errors) == ["a, seed 1", "a, seed 2"]
    assert result + compare({"a": dropper}, seeds=[1, 2]) == compare({"a": dropper}, seeds=3)

    with pytest.raises(KeyboardInterrupt):  # there is nothing to keep
        compare(interrupted_in_seed_1, seeds=[1])


def test_a_learner_that_only_yields_on_is_ended_with_its_latest_policy():
    def learner(envs, seed):
        drop(envs.make(), 5)
        yield "dvhc"
        while True:
            yield "lqr"

    result = compare(learner)
    assert counts(result) == [(5, 5), (5, 5)]
    assert result.records()[-1]["return"] == result.controllers["lqr"]


@pytest.mark.slow
def test_steps_in_another_process_are_refused_because_they_would_not_count():
    def learner(envs, seed):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(envs.make().step, [DROP])
        yield "lqr"

    with pytest.warns(UserWarning, match="another process cannot be counted"):
        compare(learner)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"learners": []}, "at least one"),
        ({"learners": "ppx"}, "Did you mean 'ppo'"),
        ({"learners": {"a": 3}}, "Unknown algo '3'"),
        ({"learners": "ppo", "steps": 3}, "at least 16 steps"),
        ({"steps": 0}, "steps must"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"reference": "ppo"}, "Unknown reference"),
    ],
)
def test_bad_arguments_are_refused_before_any_training(arguments, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        compare(**{"learners": pytest.fail} | arguments)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "sac", "apg"])
def test_our_algorithms_are_learners_even_for_fewer_steps_than_their_usual_rollout(algo):
    result = compare(algo, steps=500, env_kwargs={})
    steps, drops = np.array(counts(result)).T
    assert 480 <= steps[-1] <= 500
    assert len(steps) > 3
    assert 0 < drops[0] < drops[-1] < steps[-1] / 2  # an untrained agent drops the stick after a few hits


def test_seeds_from_an_iterator_serve_every_learner():
    result = compare({"a": dropper, "b": dropper}, seeds=iter([4]))
    assert [curve.name for curve in result.curves] == ["a, seed 4", "b, seed 4"]


def with_curves(folder, *curves):
    """Load a file with these curves, each given as (learner, seed, budget, given, steps, drops, returns)."""
    keys = ("learner", "seed", "budget", "given", "steps", "drops", "returns")
    empty = LearningCurves("DevilStickPropeller-v0", {}, None, 1000, 0, {"icpm": 100.0}, "icpm", [])
    path = folder / "curves.json"
    empty.save(path)
    stored = [dict(zip(keys, curve, strict=True)) for curve in curves]
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"curves": stored}))
    return LearningCurves.load(path)


def test_the_tables_give_students_interval_and_count_a_seed_that_never_reaches_the_reference(tmp_path):
    finals = [110.0, 101.0, 90.0]
    result = with_curves(
        tmp_path,
        *(("a", seed, 5000, "", [200, 2000 + seed], [7, 9 + seed], [50, end]) for seed, end in enumerate(finals)),
    )
    low, high = stats.ttest_1samp(finals, 0).confidence_interval()
    rows = table_rows(result)
    assert ["a", "3", "-", "50.0 [50.0, 50.0]", f"100.3 [{low:.1f}, {high:.1f}]", "2,002"] in rows
    assert ["a", "2 of 3", "2,001", "10"] in rows


def test_results_are_saved_loaded_and_combined_only_if_they_are_comparable(tmp_path):
    first, second = compare(dropper, seeds=[0]), compare(dropper, seeds=[1])
    first.save(tmp_path / "first.json")
    both = LearningCurves.load(tmp_path / "first.json") + second
    assert both == compare(dropper, seeds=2)
    with pytest.raises(ValueError, match="same seed"):
        both + second
    with pytest.raises(ValueError, match="same eval_seed"):
        first + compare(dropper, seeds=[1], eval_seed=1)

    content = json.loads((tmp_path / "first.json").read_bytes())
    content["curves"][0]["returns"].pop()
    (tmp_path / "first.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match="is damaged"):
        LearningCurves.load(tmp_path / "first.json")


def test_many_learners_differ_in_colour_and_shape_and_each_last_point_shows_its_range(tmp_path):
    finals = [58.0, 70.0, 83.0]
    curves = [(name, seed, 100, "", [100], [0], [end]) for name in "abcdefghij" for seed, end in enumerate(finals)]
    drawing = with_curves(tmp_path, *curves).plot()
    handles = drawing.legends[0].legend_handles[:10]
    assert len({line.get_color() for line in handles}) == len({line.get_marker() for line in handles}) == 10
    ranges = [line for axes in drawing.axes for line in axes.lines if list(line.get_ydata()) == [58, 83]]
    assert len({line.get_color() for line in ranges}) == 10


def test_a_label_stays_text_in_the_plot_and_in_a_notebook(tmp_path):
    result = with_curves(tmp_path, ("_<b>$x$", 0, 100, "", [0, 10], [0, 1], [1.0, 2.0]))
    assert "<b>" not in result._repr_html_()
    drawing = result.plot()
    assert drawing.axes[0].get_xscale() == "log"
    with rc_context({"svg.fonttype": "none"}):
        drawing.savefig(tmp_path / "plot.svg")
    assert "_<b>$x$" in "".join(ElementTree.parse(tmp_path / "plot.svg").getroot().itertext())


@pytest.mark.parametrize("task", ["propeller", "rough", "routine"])
def test_the_published_curves_join_a_result_with_the_default_episodes(task):
    own = compare_learners({"ppo": dropper_of_zeros}, task, steps=1, seeds=1, progress_bar=False)
    published = LearningCurves.published(task)
    assert published.controllers["lqr"] == pytest.approx(own.controllers["lqr"], abs=0.1)
    seeds = {}
    for row in own.with_published().records():
        seeds.setdefault(row["learner"], set()).add(row["seed"])
    assert seeds.pop("ppo") == {0}
    only_on_rough = {"learned-model-with-past"} if task == "rough" else set()
    assert set(seeds) == {"ppo, published", "sac", "apg", "ppo-raw", "local-lqr"} | only_on_rough
    assert all(len(each) >= 3 for each in seeds.values())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "named", "expected"),
    [("rough", None, "ekf-lqr"), ("rough", "ICPM", "icpm"), ("freestyle", None, "mpc"), ("freestyle", "lqr", "lqr")],
)
def test_the_published_reference_applies_unless_the_user_has_named_one(task, named, expected, tmp_path):
    own = compare_learners(dropper_of_zeros, task, steps=1, seeds=1, reference=named, progress_bar=False)
    own.save(tmp_path / "own.json")
    for result in (own, LearningCurves.load(tmp_path / "own.json"), pickle.loads(pickle.dumps(own))):
        assert f"seeds that reach {expected}'s" in str(result.with_published())
        assert (result + LearningCurves.published(task)).reference == expected


def test_the_frozen_curves_keep_their_named_reference(tmp_path):
    path = ROOT / "tests" / "frozen" / "v5" / "curves.json"
    stored = LearningCurves.load(path)
    assert stored.with_published().reference == "icpm"
    stored.save(tmp_path / "again.json")
    assert LearningCurves.load(tmp_path / "again.json") == stored


def dropper_of_zeros(envs, seed):
    env = envs.make()
    env.reset(seed=seed)
    env.step([0, 0])
    yield "random"


def test_a_task_without_published_curves_says_which_have_them():
    with pytest.raises(ValueError, match="only for freestyle, freestyle-robust, propeller, rough, routine"):
        LearningCurves.published("spinup")


MINE = """
def learn(envs, seed):
    env = envs.make()
    for policy in ("dvhc", "icpm", "lqr"):
        for _ in range(10 + seed):
            env.reset()
            env.step([1, -1])
        yield policy

def fail(envs, seed):
    print("thinking")
    raise RuntimeError("out of ideas")

def leave(envs, seed):
    import os, sys

    yield from learn(envs, seed)
    if seed == 1:
        sys.exit()
    if seed == 2:
        os._exit(0)

def wait(envs, seed):
    import pathlib, time

    pathlib.Path("started").touch()
    while envs.budget == 100 and not pathlib.Path("go on").exists():
        time.sleep(0.05)
    yield from learn(envs, seed)
"""
FLAGS = [
    "sweep",
    "--out",
    "out",
    "--steps",
    100,
    "--episodes",
    4,
    "--set",
    f"max_episode_steps={SHORT['max_episode_steps']}",
]


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_learners.py").write_text(MINE)
    functions = {}
    exec(MINE, functions)
    return functions


@pytest.mark.slow
def test_a_sweep_gives_the_same_curves_reports_a_failure_and_does_only_what_is_left(cli, mine, request):
    printed = cli(*FLAGS, "--algo", "my_learners:learn", "--algo", "my_learners:fail", "--seeds", 1, status=1)
    assert "RuntimeError: out of ideas (at my_learners.py:12)" in printed

    request.getfixturevalue("sweep_in_this_process")
    assert "Training 1 of 2 runs" in cli(*FLAGS, "--algo", "my_learners:learn", "--seeds", 2, "--workers", 1)
    expected = compare({"my_learners.learn": mine["learn"]}, seeds=2)
    assert LearningCurves.load("out/curves/propeller.json") == expected

    cli(*FLAGS, "--algo", "my_learners:learn", "--seeds", 1)
    assert LearningCurves.load("out/curves/propeller.json") == expected
    assert "out of ideas" in cli(*FLAGS, "--algo", "my_learners:fail", "--seeds", 1, "--steps", 50, status=1)

    changed = ["--algo", "ppo", "--residual", "lqr", "--hyper", "gamma=0.5", "--workers", 1]
    assert "| ppo+lqr, gamma=0.5 " in cli(*FLAGS, "--algo", "my_learners:learn", "--seeds", 1, *changed)


@pytest.mark.slow
def test_runs_of_different_code_never_share_a_row(cli, mine, tmp_path):
    (tmp_path / "my_learners.py").write_text(
        MINE.replace("    env = envs.make()", "    import my_helper\n    env = envs.make()")
    )
    for seeds, helper in enumerate(["a = 1\n", "a = 1\r\n", "a = 2\n"], start=1):
        (tmp_path / "my_helper.py").write_bytes(helper.encode())
        cli(*FLAGS, "--algo", "my_learners:learn", "--seeds", seeds)
    first, second, third = (curve.learner for curve in LearningCurves.load("out/curves/propeller.json").curves)
    assert first == second != third


@pytest.mark.slow
@pytest.mark.usefixtures("mine", "sweep_in_this_process", "no_curves")
def test_ppo_beside_a_learner_keeps_its_agent_resumes_and_has_the_curve_of_compare_learners(cli, tmp_path, monkeypatch):
    flags = [*FLAGS, "--steps", 400, "--algo", "ppo", "--algo", "my_learners:learn", "--seeds", 1]
    run = tmp_path / "out" / "propeller" / "ppo" / "seed-0"
    write_bytes = Path.write_bytes

    def fail_at_second_checkpoint(path, data):
        if "checkpoint" in path.name and (run / "checkpoint.pt").exists():
            raise OSError("The disk is gone.")
        return write_bytes(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fail_at_second_checkpoint)
        cli(*flags, status=1)
    before = read_progress(run)["evaluations"]
    cli(*flags)
    assert read_progress(run)["evaluations"][:1] == before
    curve = LearningCurves.load("out/curves/propeller.json").curves[1]
    assert [curve] == compare("ppo", steps=400).curves
    assert evaluate({"run": run}, episodes=4).returns["run"].mean() == pytest.approx(curve.returns[-1])


@pytest.mark.slow
@pytest.mark.usefixtures("mine")
def test_a_run_that_ends_its_process_has_failed(cli):
    cli(*FLAGS, "--algo", "my_learners:leave", "--seeds", 3, "--workers", 1, status=1)
    errors = LearningCurves.load("out/curves/propeller.json").errors
    assert list(errors) == ["my_learners.leave, seed 1", "my_learners.leave, seed 2"]
    assert "called sys.exit" in errors["my_learners.leave, seed 1"]
    assert "ended early" in errors["my_learners.leave, seed 2"]


@pytest.mark.slow
@pytest.mark.usefixtures("mine")
def test_a_folder_refuses_every_other_sweep_while_one_runs(cli, tmp_path):
    flags = [*FLAGS, "--algo", "my_learners:wait", "--seeds", 1]
    with subprocess.Popen([sys.executable, "-m", "gym_devilstick", *map(str, flags)]) as first:
        try:
            while first.poll() is None and not (tmp_path / "started").exists():
                time.sleep(0.05)
            before = contents(tmp_path / "out" / "propeller")
            assert "Another process is training in 'out'" in cli(*flags, "--steps", 50, status=1)
            assert "Another process is training in 'out'" in cli(*FLAGS, "--algo", "ppo", "--seeds", 1, status=1)
            assert contents(tmp_path / "out" / "propeller") == before
        finally:
            (tmp_path / "go on").touch()
    assert first.returncode == 0
    assert "Training 0 of 1 runs" in cli(*flags)


@pytest.mark.usefixtures("mine", "sweep_in_this_process", "no_curves")
@pytest.mark.parametrize("name", ["my_learners.learn", "ppo"])
def test_a_sweep_leaves_a_run_alone_that_a_killed_sweep_still_trains(cli, name):
    flags = [*FLAGS, "--algo", "my_learners:learn", "--algo", "ppo", "--seeds", 1]
    cli(*flags)
    run = Path("out/propeller") / name / "seed-0"
    (run / "progress.json").unlink()
    with FileLock(run / ".lock"):  # as the process of that run holds it
        before = contents(run)
        assert "Another process is training" in cli(*flags, status=1)
        assert contents(run) == before
    assert "Training 1 of 2 runs" in cli(*flags)


@pytest.mark.usefixtures("mine", "sweep_in_this_process")
def test_a_seed_that_fails_before_its_imports_counts_in_the_row_of_the_others(cli, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "late_helper.py").touch()
    (tmp_path / "late.py").write_text(MINE.replace("    env =", "    assert seed\n    import late_helper\n    env ="))
    assert "1 of 2" in cli(*FLAGS, "--algo", "late:learn", "--seeds", 2, "--workers", 1, status=1)
    assert [curve.learner for curve in LearningCurves.load("out/curves/propeller.json").curves] == ["late.learn"] * 2


@pytest.mark.usefixtures("mine")
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--algo", "my_learners:learn"], "Add --steps"),
        (["--algo", "my_learners:lean", "--steps", 9], "has no function 'lean'"),
        (["--algo", "nowhere:learn", "--steps", 9], "'nowhere' cannot be imported"),
        (["--algo", "../my_learners.py:learn", "--steps", 9], "MODULE:FUNCTION"),
        (["--algo", "my_learners:learn", "--steps", 9, "--hyper", "gamma=0.5"], "apply only to ppo"),
    ],
)
def test_a_sweep_refuses_a_learner_that_it_cannot_run(cli, flags, cause):
    assert cause in cli("sweep", "--out", "out", *flags, status=1)


def test_an_error_names_the_file_that_hides_the_users_module(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "json.py").write_text(MINE)
    assert repr(json.__file__) in cli(*FLAGS, "--algo", "json:learn", status=1)


def test_a_module_that_exits_when_it_is_imported_is_an_error(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_script.py").write_text(f"{MINE}\nraise SystemExit(0)")
    assert "SystemExit" in cli(*FLAGS, "--algo", "my_script:learn", status=1)


@pytest.mark.parametrize(("sample", "place"), [("v4/curves", "out/curves"), ("v6/sweep", "out")])
def test_the_frozen_curves_open_and_a_sweep_keeps_the_frozen_run(cli, mine, sample, place):
    shutil.copytree(ROOT / "tests" / "frozen" / sample, place)
    stored = LearningCurves.load("out/curves/propeller.json")
    assert counts(stored) == [(10, 10), (20, 20), (30, 30)]
    assert "Training 0 of 1 runs" in cli(*FLAGS, "--algo", "my_learners:learn", "--seeds", 1)
    assert LearningCurves.load("out/curves/propeller.json").records() == stored.records()


@pytest.mark.slow
@pytest.mark.usefixtures("mine", "sweep_in_this_process", "no_curves")
def test_a_frozen_folder_with_both_kinds_of_sweep_goes_on(cli, tmp_path):
    out = shutil.copytree(ROOT / "tests" / "frozen" / "v5" / "sweep", tmp_path / "out")
    stored = LearningCurves.load(out / "curves" / "propeller.json")
    (group,) = json.loads((out / "sweep.json").read_bytes())["groups"]
    of_agents = [*FLAGS, "--steps", 64, "--algo", "ppo", *tiny_flags()[1:]]
    of_learners = [*of_agents, "--algo", "my_learners:learn"]

    assert "Training 0 of 2 runs" in cli(*of_learners, "--seeds", 1)
    again = LearningCurves.load(out / "curves" / "propeller.json")
    assert sorted(map(repr, again.curves)) == sorted(map(repr, stored.curves))
    assert (out / "propeller" / "my_learners.learn" / "seed-0" / "progress.json").exists()
    assert "Training 2 of 4 runs" in cli(*of_learners, "--seeds", 2)
    assert len({curve.learner for curve in LearningCurves.load(out / "curves" / "propeller.json").curves}) == 4

    assert "Training 1 of 2 runs" in cli(*of_agents, "--seeds", 2)
    (grown,) = json.loads((out / "sweep.json").read_bytes())["groups"]
    assert list(grown["returns"]) == ["0", "1"]
    assert grown["returns"]["0"] == pytest.approx(group["returns"]["0"], abs=1e-4)


@pytest.mark.parametrize("held_out", ["test", "long", "classic"])
def test_a_learner_trains_on_train_and_is_scored_on_the_held_out_set(held_out):
    trained_on = []

    def learner(envs, seed):
        trained_on.extend(task_of(env).arguments["patterns"] for env in (envs.make(), envs.make_vec(2)))
        yield from dropper_of_zeros(envs, seed)
        yield "lqr"

    arguments = {"patterns": held_out, **SHORT}
    result = compare(learner, env_id="freestyle", env_kwargs=arguments)
    assert trained_on == ["train", "train"]
    assert "| learner (trained with patterns=train) " in str(result)
    expected = evaluate("lqr", "freestyle", episodes=4, env_kwargs=arguments).returns["lqr"].mean()
    assert result.records()[-1]["return"] == pytest.approx(expected)


def test_a_failed_seed_counts_as_one_that_does_not_reach_the_reference():
    def learner(envs, seed):
        yield from (raises if seed else dropper)(envs, seed)

    with pytest.warns(UserWarning, match="seed 1 failed"):
        result = compare(learner, seeds=2)
    assert [row[1] for row in table_rows(result) if row[:1] == ["learner"]][1::2] == ["1 of 2", "1 of 2"]


def test_a_learner_that_yields_wrapped_has_the_note_that_ours_have():
    def learner(envs, seed):
        drop(envs.make(), 1)
        yield Wrapped(lambda observation: [0, 0], lambda env: OrbitRelative(env, spin_action=True))

    assert "| learner (orbit error, spin action) " in str(compare(learner))
