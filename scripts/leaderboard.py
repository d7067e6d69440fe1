"""Regenerate baselines/leaderboard: python scripts/leaderboard.py (about five minutes; needs the `render` extra)."""

from pathlib import Path

import gymnasium as gym
import numpy as np

import gym_devilstick
from gym_devilstick.baselines.registry import BASELINES
from gym_devilstick.evaluation.report import tables_of
from gym_devilstick.evaluation.tables import label_with_note, markdown_table, sort_labels
from gym_devilstick.policies.load import ALGORITHMS, NAMES
from gym_devilstick.registration import IDEAL_TASKS, PROPELLER, ROBUST, ROUGH, SHORT_NAMES
from gym_devilstick.rendering.plot_style import figure

OUT = Path(__file__).parent.parent / "baselines" / "leaderboard"
SEED = 20250821
"""Reserved for published scores. Tune nothing on it."""
INGREDIENTS = {
    "hidden mass\nand inertia": ("mass_spread", "inertia_spread"),
    "actuator\nnoise": ("impulse_noise", "offset_noise"),
    "sensor\nnoise": ("position_noise", "velocity_noise", "spin_noise"),
    "friction": ("max_friction",),
    "offset\nbias": ("offset_bias",),
    "pushes": ("push_probability",),
    "delay": ("observation_delay",),
}
EPISODES_AN_INGREDIENT = 300

PAGE = """\
# Leaderboard

Mean return out of 120, with its 95 % interval, over 1000 episodes that every policy shares. `scripts/leaderboard.py`
writes this folder, on a seed that no tuning or training has used. Any part of it can be repeated:

```sh
devilstick evaluate --env robust --seed {seed} --policy apg --reference ekf-mpc
```

{summary}

On SpinUp, `dvhc` and `icpm` start where the paper's law has no usable solution, so their scores there rest on
[our fallback](../../docs/model.md#the-dvhc). [The metrics](../../docs/evaluation.md#metrics) and
[the policies](../../docs/evaluation.md#policies) are defined in the manual. Each agent is one seed's; the
[model cards](../../agents/cards/README.md) give the spread over seeds.

## Learned against classical

Each [shipped agent](../../agents/README.md)'s return minus that of the task's best classical controller, paired
episode by episode. `apg` learnt from the simulator's gradients, which `ppo` and `sac` did not have.

{duels}

## What each ingredient costs

Rough with one ingredient at a time, on the first {episodes} episodes. Controllers are told which it is. Rough's
agents are left out: they have learnt to expect the delay, and do worse without it.

![The return that each ingredient alone costs each controller](ingredients.png)

## Where they fail

![Basins of attraction](basin.png)

![Return against the spread of the hidden mass](sensitivity.png)

{details}
"""


def duel(task, report):
    classical = [name for name in BASELINES if name not in report.privileges]
    best = max(classical, key=lambda name: report.metrics[name]["return"].mean)
    differences = {name: report.difference(name, best) for name in ALGORITHMS}
    _, low, high = differences["apg"]
    verdict = "ahead" if low > 0 else "behind" if high < 0 else "level"
    return [task, best, *(each.text(3, sign="+") for each in differences.values()), verdict]


def draw_ingredients(whole):
    off = {name: 0 for names in INGREDIENTS.values() for name in names}
    policies, sizes = [name for name in BASELINES if name != "random"], gym.spec(ROUGH).kwargs

    def scores(names):
        arguments = off | {name: sizes[name] for name in names}
        report = gym_devilstick.evaluate(
            policies, ROUGH, episodes=EPISODES_AN_INGREDIENT, seed=SEED, env_kwargs=arguments
        )
        return [report.returns[name].mean() for name in policies]

    plain, together = scores(()), [whole.returns[name][:EPISODES_AN_INGREDIENT].mean() for name in policies]
    costs = (plain - np.array([*map(scores, INGREDIENTS.values()), together])).T
    with figure(OUT / "ingredients.png", 10.5, 4.6) as drawing:
        axes = drawing.subplots()
        axes.imshow(np.sqrt(costs.clip(0)), cmap="Reds", vmin=0, vmax=12, aspect="auto")
        for (row, column), cost in np.ndenumerate(costs):
            axes.text(
                column,
                row,
                f"{round(cost, 1) + 0:.1f}",
                ha="center",
                va="center",
                color="white" if cost > 55 else "black",
            )
        labels = [
            f"{label_with_note(name, whole.privileges)}: {score:.1f}"
            for name, score in zip(policies, plain, strict=True)
        ]
        axes.set(
            xticks=range(costs.shape[1]),
            xticklabels=[*INGREDIENTS, "all:\nRough"],
            yticks=range(len(labels)),
            yticklabels=labels,
        )
        axes.set(title="Return lost to each ingredient alone", ylabel="controller, and its return without any")
        axes.axhline(len(policies) - 1.5, color="black", linestyle="--", linewidth=0.8)
        axes.grid(False)


def main():
    reports = {SHORT_NAMES[env_id]: gym_devilstick.evaluate(NAMES, env_id, seed=SEED) for env_id in IDEAL_TASKS}
    details = []
    for name, report in reports.items():
        report.save(OUT / f"{name}.json")
        report.plot(OUT / f"{name}.png")
        details += [f"## {report.env_id}", f"![{name}]({name}.png)", markdown_table(*tables_of(report)[0])]
        details += [f"Every metric and episode: [{name}.json]({name}.json), which `Report.load` opens."]
    privileges = reports["rough"].privileges
    rows = (
        [label_with_note(policy, privileges), *(report.metrics[policy]["return"].text() for report in reports.values())]
        for policy in sort_labels(NAMES, privileges)
    )
    page = PAGE.format(
        seed=SEED,
        summary=markdown_table(["policy", *reports], rows),
        duels=markdown_table(
            ["task", "best classical", *ALGORITHMS, "apg is"], map(duel, reports, reports.values()), left=2
        ),
        episodes=EPISODES_AN_INGREDIENT,
        details="\n\n".join(details),
    )
    (OUT / "README.md").write_text(page, encoding="utf-8")
    draw_ingredients(reports["rough"])
    gym_devilstick.plot_basin(["dvhc", "icpm", "lqr", "mpc", "ppo", "apg"], OUT / "basin.png", PROPELLER, seed=SEED)
    shown, spreads = (
        ["icpm", "lqr", "adaptive-lqr", "ekf-lqr", "ppo", "sac", "apg"],
        [0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5],
    )
    gym_devilstick.plot_sensitivity(
        shown, OUT / "sensitivity.png", ROBUST, argument="mass_spread", values=spreads, seed=SEED
    )


if __name__ == "__main__":
    main()
