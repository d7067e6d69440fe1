"""Regenerate baselines/learning and the curves in the package: python scripts/learning_curves.py FOLDER [NAME ...]

Run it in the repository's root. The runs go into FOLDER, and take about an hour on two cores. Those that are finished
there are not repeated. A NAME is a task, TASK:LEARNER, or "other-tasks". If you give some, the others keep their
published curves.
"""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path

from gym_devilstick.agents.sweep import run_sweep
from gym_devilstick.envs.setup import Setup
from gym_devilstick.evaluation.comparison import baseline_returns
from gym_devilstick.evaluation.curve import by_learner
from gym_devilstick.evaluation.curves import PUBLISHED, LearningCurves, reaching_table, return_table
from gym_devilstick.evaluation.episodes import episode_seeds
from gym_devilstick.evaluation.tables import markdown_table

OUT = Path(__file__).parent.parent / "baselines" / "learning"
SEEDS = range(3)
EPISODES, EVAL_SEED = 1000, 0
"""The defaults of `compare_learners`, so that a user's results can join these."""
LEARNERS = {
    "local-lqr": ("agents.examples.local_lqr:local_lqr", {}),
    "learned-model": ("agents.examples.learned_model:learned_model", {}),
    "learned-model-with-past": ("agents.examples.learned_model:learned_model_with_past", {}),
    "sac": ("sac", {}),
    "ppo": ("ppo", {}),
    "ppo-raw": ("ppo", {"observation": "raw"}),
    "apg": ("apg", {}),
}
STEPS = {
    "propeller": {"local-lqr": 10_000, "sac": 100_000, "ppo": 1_000_000, "ppo-raw": 4_000_000, "apg": 3_000_000},
    "rough": {
        "local-lqr": 30_000,
        "learned-model-with-past": 10_000,
        "sac": 300_000,
        "ppo": 4_000_000,
        "ppo-raw": 4_000_000,
        "apg": 20_000_000,
    },
    "routine": {"local-lqr": 30_000, "sac": 100_000, "ppo": 3_000_000, "ppo-raw": 3_000_000, "apg": 3_000_000},
    "freestyle": {"learned-model": 10_000, "sac": 200_000, "ppo": 2_000_000, "apg": 3_000_000},
    "freestyle-robust": {"learned-model": 10_000},
}
REFERENCES = {
    "propeller": "icpm",
    "rough": "ekf-lqr",
    "routine": "mpc",
    "freestyle": "mpc",
    "freestyle-robust": "ekf-mpc",
}
OTHER_TASKS = {"spinup": 10_000, "robust": 10_000}
"""Only `local-lqr` plays these."""

PAGE = """\
# Learning curves

These pictures show how quickly each method learns: the return of its latest policy against its steps, for three seeds.
[You can add your own method](../../docs/learners.md) in about 15 lines. That page also explains the tables.
`scripts/learning_curves.py` writes this page.

## What each method was given

- `local-lqr` fits [local linear models, and plays their LQR](../../agents/examples/local_lqr.py). From
  [`OrbitRelative`](../../docs/own-training.md#orbitrelative), it gets the error from the orbit and the orbit's own
  action.
- `learned-model` learns [a network that predicts the next error](../../agents/examples/learned_model.py), and trains
  its policy through that. It has the same wrapper, with `spin_action`, and is told when the command changes. On Rough,
  it also sees its last three steps.
- `sac` and `ppo` are Stable-Baselines3's algorithms, with [our recipes](../../docs/training.md#recipes) and the same
  wrapper. Except on Rough, they also have `spin_action`, which uses the nominal J.
- `ppo-raw` is told nothing about the orbit. It sees only the task's observations, which it normalises.
- [`apg`](../../docs/jax.md#the-apg-learner) has the error from the orbit, and the simulator's gradients.

The note after a name lists what else the method had on that task. To read the curves fairly, you should also know this:

- All train on episodes that are shorter than the task's. On Routine, all but `local-lqr` train with shorter commands.
- The recipes were tuned for each task, and the steps of that tuning are not counted. `local-lqr` has one setting for
  all tasks, and `learned-model` has that of Freestyle.
- Each curve is one long run, whose learning rate falls to 0 at its end. A run that is planned to be short may reach a
  given return in fewer steps.
- The methods have different numbers of steps, because a step of SAC takes much longer than one of PPO. So compare them
  at the same steps, and not at their ends.
- On the two Freestyle tasks, the curves are trained and scored on `train`, and are shorter than the recipes. The
  leaderboard has the scores on `test`.
- These are not the shipped agents, and not the episodes of [the leaderboard](../leaderboard/README.md).

{tasks}

## `local-lqr` on other tasks

{other_tasks}

## What is still open

Two tasks are solved with few steps. On Propeller, a linear model needs about a hundred. On Freestyle, `learned-model`
is within about one point of `mpc` after 10,000, and ahead of PPO with millions. These entries are open:

- **FreestyleRobust, without the simulator's gradients.** A policy must find a hidden mass while its pattern changes.
  `learned-model` scores below 10, and one trial with past steps was worse. After millions of steps, `ppo` is still far
  behind `ekf-mpc` on [the leaderboard](../leaderboard/README.md#freestyle-robust). Only `apg` reaches that controller.
- **Rough, without the simulator's gradients.** No such learner here reaches `ekf-lqr`. With more steps, only the agent
  that has the same Kalman filter does: see `ekf-ppo` on the leaderboard.
- **Rough in 10,000 steps.** The learned network model is best, but it has less than two thirds of `ekf-lqr`'s return.
- **Routine, on raw observations.** `ppo-raw` stays far below `mpc`.
"""


def run(folder, task, steps_of):
    runs = []
    for label, steps in steps_of.items():
        algo, hyperparameters = LEARNERS[label]
        run = {"env_id": task, "algo": algo, "hyperparameters": hyperparameters, "label": label}
        run |= {"steps": steps, "budget": steps, "episodes": EPISODES, "eval_seed": EVAL_SEED}
        runs += [run | {"seed": seed} for seed in SEEDS]
    (result,) = run_sweep(folder / task, runs, workers=os.cpu_count(), scheduler=None, log=print).values()
    if result.errors:
        sys.exit(f"Some runs failed: {result.errors}")
    for curve in result.curves:
        curve.returns = [round(score, 3) for score in curve.returns]
    return result


def with_reference(result, name):
    controllers = baseline_returns(Setup(result.env_id), episode_seeds(EVAL_SEED, EPISODES), name)
    return replace(result, controllers=controllers, reference=name, reference_is_named=True)


def updated(folder, task, chosen):
    """Return a task's curves: new ones for the chosen learners, and the published ones for the others."""
    if not chosen or task in chosen:
        return with_reference(run(folder, task, STEPS[task]), REFERENCES[task])
    published = LearningCurves.published(task)
    steps_of = {label: steps for label, steps in STEPS[task].items() if f"{task}:{label}" in chosen}
    new = by_learner(run(folder, task, steps_of).curves) if steps_of else {}
    learners = by_learner(published.curves) | new
    return replace(published, curves=[curve for label in STEPS[task] for curve in learners[label]])


def task_section(task, result):
    target = result.controllers[result.reference]
    tables = return_table(result.curves), reaching_table(result.curves, result.reference, target)
    picture = f"![Learning curves on {task}]({task}.png)"
    return "\n\n".join([f"## {task}", picture, *(markdown_table(*table) for table in tables)])


def other_tasks_table(folder, chosen):
    stored = OUT / "other-tasks.json"
    if not chosen or "other-tasks" in chosen:
        others = []
        for task, steps in OTHER_TASKS.items():
            curves = run(folder, task, {"local-lqr": steps}).curves
            others += [replace(curve, learner=task, given="") for curve in curves]
        header, rows = return_table(others)
        stored.write_text(json.dumps([["task", *header[1:]], rows]) + "\n", encoding="utf-8")
    return markdown_table(*json.loads(stored.read_bytes()))


def main(folder, *chosen):
    sections = []
    for task in STEPS:
        result = updated(Path(folder), task, chosen)
        if not chosen or any(name.partition(":")[0] == task for name in chosen):
            result.save(PUBLISHED / f"{task}.json")
            result.plot(OUT / f"{task}.png")
        sections.append(task_section(task, result))
    page = PAGE.format(tasks="\n\n".join(sections), other_tasks=other_tasks_table(Path(folder), chosen))
    (OUT / "README.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(*sys.argv[1:])
