"""Regenerate baselines/leaderboard: python scripts/leaderboard.py PROCESSOR [NAME ...]

It needs the `render` and `mujoco` extras, and about an hour. PROCESSOR is a name for the page, such as "an AMD EPYC of
family 26". If you give names, only those and what is missing are computed again. A NAME is the name of a report's file,
such as "routine" or "freestyle-long"; one row of it, such as "freestyle:apg"; or a key of measurements.json.
"""

import json
import math
import runpy
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import gym_devilstick
from gym_devilstick import model
from gym_devilstick.baselines import BASELINES
from gym_devilstick.envs.making import describe_env
from gym_devilstick.envs.setup import Setup
from gym_devilstick.evaluation.comparison import resolve_policies
from gym_devilstick.evaluation.episodes import episode_seeds, play_batch
from gym_devilstick.evaluation.report import Report, tables_of
from gym_devilstick.evaluation.tables import label_with_note, markdown_table, sort_labels
from gym_devilstick.policies.load import AGENTS
from gym_devilstick.policies.stored_agent import PRETRAINED
from gym_devilstick.registration import (
    CONTACT,
    FREESTYLE,
    FREESTYLE_ROBUST,
    PROPELLER,
    ROBUST,
    ROUGH,
    ROUTINE,
    SHORT_NAMES,
    TASKS,
)
from gym_devilstick.rendering.plot_style import figure

ROOT = Path(__file__).parent.parent
OUT = ROOT / "baselines" / "leaderboard"
MEASUREMENTS = OUT / "measurements.json"
SEED = 20250821
"""Reserved for published scores. Tune nothing on it."""
DISTURBANCES = {
    "random mass\nand inertia": ("mass_spread", "inertia_spread"),
    "actuator\nnoise": ("impulse_noise", "offset_noise"),
    "sensor\nnoise": ("position_noise", "velocity_noise", "spin_noise"),
    "friction": ("max_friction",),
    "offset\nbias": ("offset_bias",),
    "pushes": ("push_probability",),
    "delay": ("observation_delay",),
}
EPISODES_FOR_EACH_DISTURBANCE = 300
NOT_SHIPPED = ROOT / "agents" / "not-shipped"
EPISODES_FOR_CHANGES = {"dvhc": 1000, "icpm": 1000, "lqr": 1000, "mpc": 100}
EPISODES_FOR_TIMING = 5
EPISODES_FOR_FLIGHTS = 100
EPISODES_FOR_HANDS = 20
EPISODES_FOR_EACH_TRICK = 50
EPISODES_ON_CONTACT = 200
PACE = 0.08
TEST = {"patterns": "test"}
ARGUMENTS = {"freestyle": TEST, "freestyle-robust": TEST}
REFERENCES = {FREESTYLE: "mpc", FREESTYLE_ROBUST: "ekf-mpc"}
EXAMPLES = {"ballistics": runpy.run_path(str(ROOT / "agents" / "examples" / "ballistics.py"))["Ballistics"]()}
BEST_POLICIES = ["mpc", "ppo", "sac", "apg"]
ON_EACH_SET = ["dvhc", "lqr", "mpc", "ballistics", "ppo", "sac", "apg"]
BOTH_APGS = ["apg@freestyle", "apg@freestyle-robust"]
FURTHER_REPORTS = {
    "routine-at-a-pace": (ROUTINE, {"min_flight_time": PACE}, BEST_POLICIES),
    "freestyle-train": (FREESTYLE, {"patterns": "train"}, ON_EACH_SET),
    "freestyle-long": (FREESTYLE, {"patterns": "long"}, ON_EACH_SET),
    "freestyle-classic": (FREESTYLE, {"patterns": "classic"}, ON_EACH_SET),
    "freestyle-heavier": (FREESTYLE, TEST | {"world": {"mass": 0.11}}, ["ekf-mpc@freestyle-robust", *BOTH_APGS]),
    "freestyle-contact": (CONTACT, gym.spec(FREESTYLE).kwargs | TEST, ["ekf-mpc", *BOTH_APGS]),
}
CARDS = json.loads((ROOT / "agents" / "cards" / "cards.json").read_bytes())
# On some tasks, an agent is given more. Each task's own table says what.
GIVEN = {"ppo": "orbit error", "sac": "orbit error", "ekf-ppo": "filter estimate", "apg": "orbit error, gradients"}

PAGE = """\
# Leaderboard

Each score is a mean return out of 120. Every policy plays the same 1000 episodes, which were not used for any tuning or
training. The tables of the tasks, below, have the 95 % confidence intervals.

After an agent's score come its total training steps: k means thousand, and M million. **The steps differ widely**, so
this page compares finished agents, and not learning methods. For that, see
[the learning curves](../learning/README.md). The note after an agent's name says what it was given. On some tasks it
was given more, such as apg's memory and nominal model on Robust and Rough, and the task's own table says so.

{summary}

- The two Freestyle columns are the set `test`, which no agent has trained on. There, `apg` has trained on the set
  `wide`, and the other agents on `train`.
- `ballistics` is [a short example](../../agents/examples/ballistics.py). It looks one flight ahead, and sees only the
  observation.
- The manual describes [the policies](../../docs/controllers.md) and [the metrics](../../docs/evaluation.md#metrics).
- Each agent comes from one training seed. The [model cards](../../agents/cards/README.md) give the scores of the other
  seeds.
- On SpinUp, the paper's control law has no usable solution at the start. So the scores of `dvhc` and `icpm` there
  depend on [our fallback](../../docs/model.md#the-dvhc).
- On Rough and the routines, rounding can decide whether a stick is dropped. So a score there may differ by about 0.1
  on another processor.
- The *slowest predict* in a task's table is the longest CPU time that the policy took for one observation, in
  {timed_episodes} episodes on {processor}. A robot must choose each hit during the flight before it.
- The scores on the Contact task have [their own page](transfer.md).

`scripts/leaderboard.py` writes this page. You can repeat any part of it:

```sh
devilstick evaluate --env robust --seed {seed} --policy apg --reference ekf-mpc
```

## Learned against classical

Each difference is the return of a [trained agent](../../agents/README.md) minus that of the task's best classical
controller, on the same episode. If the interval includes 0, the two are equally good as far as these episodes can tell.

{differences}

## What two hands must do

[`plan_hands`](../../docs/contact.md#plan-two-hands) finds paths for two hand sticks. The table has the medians of their
peaks, over the first {hand_episodes} episodes of each task's best policy. An episode is *clear* if the stick touches no
hand between the hits.

{hands}

By a *human pace*, we mean a few m/s, and a few times the acceleration of gravity. Only BackAndForth and the two
Freestyle tasks have that. The paper's circle of 1 m needs more than twice Freestyle's speed, and Routine five times.

## What each disturbance costs

This is Rough with only one of its disturbances at a time, on the first {episodes} episodes. The controllers are told
which one it is. The agents are left out, because they have learnt to expect the delay, and do worse without it.

![The return that each disturbance alone costs each controller](disturbances.png)

## Where they fail

The agents in these pictures are those of Propeller and of Robust, with the steps that the first table gives.

![Basins of attraction](basin.png)

![Return against the spread of the random mass](sensitivity.png)

{details}
"""

ABOUT_THE_ROUTINE = """\
`ppo-no-spin-action` corrects r in place of [asking for the spin](../../docs/own-training.md#orbitrelative), and
`ppo-raw` has no wrapper at all. Both have the steps and the other settings of `ppo`, which were not tuned for them, and
each was trained with only one seed. They are in `agents/not-shipped/`.

The oracle is no upper bound here. The task has no noise, so the true state tells it nothing new, and it plans as
`ekf-mpc` does.

The picture shows how often the stick is dropped between one change and the next. For `mpc`, which is slow, it uses only
the first 100 episodes."""

ABOUT_THE_PACE = f"""\
### At a slower pace

The best policies change patterns with flights that no hand could follow. The flights in this table are those of the
first {EPISODES_FOR_FLIGHTS} episodes. The last two columns have `min_flight_time={PACE}`, which is a little below the
shortest flight of any pattern. `mpc` plans within that limit. The agents are not trained again, but their `spin_action`
never asks for a shorter flight."""

ABOUT_THE_SETS = """\
### The sets

`apg` has trained on `wide`, and `ppo` and `sac` on `train`. Their checkpoints were chosen there too. For `ppo` and
`sac`, we also saw scores on `test` between rounds of tuning, so it may flatter them a little. `wide` has the kinds of
trick that are in `classic`, but none of those tricks. So `classic` is further from the training of `ppo` and `sac`.

The agents and `ballistics` see only the target of the coming flight. The other controllers look the commanded pattern
up, and design for all of its hits. Each cell has the mean return, and the share of episodes with a drop.

As on Routine, the oracle is no upper bound, because the task has no noise."""

ABOUT_THE_TRICKS = f"""\
Each trick of `classic` is also played alone, with no change of pattern, in {EPISODES_FOR_EACH_TRICK} episodes:"""

ABOUT_OTHER_WORLDS = f"""\
The agents' recipes and checkpoints were chosen without the sets `test`, `long` and `classic`. In their place, we used
other random patterns, and tricks of the same kinds in other sizes. But we saw the held-out scores of one shorter `apg`
run, while the shipped one was training.

### Other worlds

These are Freestyle's `test` patterns without noise, but in a world that the policy is not told of. In the first, the
stick is 10 % heavier. The second has [real collisions](../../docs/real-stick.md#4-test-with-real-collisions), on which
no agent has trained, and only {EPISODES_ON_CONTACT} episodes. `ekf-mpc` expects this task's disturbances in the first,
and Contact's in the second. Each cell has the mean return, and the share of episodes with a drop."""

ABOUT_GENERALISATION = """\
With few patterns of `train`, an agent learns those patterns, and not how to juggle. `scripts/generalisation.py` draws
this picture, and [generalisation.json](generalisation.json) has its numbers.

![The return on test against the number of training patterns](generalisation.png)"""


def policies_for(env_id):
    task = SHORT_NAMES[env_id]
    policies = {name: name for name in BASELINES} | (EXAMPLES if env_id in REFERENCES else {})
    policies |= {name: name for name in AGENTS if (PRETRAINED / f"{task}-{name}.npz").exists()}
    return policies | {path.stem.removeprefix(f"{task}-"): path for path in sorted(NOT_SHIPPED.glob(f"{task}-*.npz"))}


def training_steps(task, agent):
    """Return an agent's steps over all of its runs, as text such as 500k or 56M."""
    card = CARDS[f"{task}-{agent}"]
    steps = card["steps"] + card.get("further", {}).get("steps", 0)
    return f"{steps / 1e6:g}M" if steps >= 1e6 else f"{steps / 1e3:g}k"


def with_steps(task, report):
    inputs = {agent: f"{given}; {training_steps(task, agent)} steps" for agent, given in report.inputs.items()}
    return replace(report, inputs=inputs)


def summary_table(reports):
    privileges = reports["rough"].privileges
    rows = []
    for policy in sort_labels([*BASELINES, *EXAMPLES, *AGENTS], privileges):
        row = [label_with_note(policy, privileges, GIVEN)]
        for task, report in reports.items():
            cell = f"{report.metrics[policy]['return'].mean:.2f}" if policy in report.metrics else "-"
            if policy in report.inputs:
                assert all(part in report.inputs[policy] for part in GIVEN[policy].split(", ")), report.inputs
                cell += f" ({training_steps(task, policy)})"
            row.append(cell)
        rows.append(row)
    return markdown_table(["policy", *reports], rows)


def difference_table(reports):
    rows = []
    for task, report in reports.items():
        classical = [name for name in BASELINES if name not in report.privileges]
        best = max(classical, key=lambda name: report.metrics[name]["return"].mean)
        for agent in AGENTS:
            if agent in report.returns:
                difference = report.difference(agent, best).text(3, sign="+")
                rows.append([task, best, agent, training_steps(task, agent), difference])
    return markdown_table(["task", "best classical", "agent", "training steps", "difference"], rows, left=3)


def slowest_predict(report, source):
    """Return the longest CPU time of one call, in s. A first call is left out, because it imports libraries."""
    env = gym.make(report.env_id, **report.env_kwargs)
    policy = gym_devilstick.load_policy(source, env)
    policy.predict(env.reset(seed=0)[0])
    slowest = 0.0
    for seed in episode_seeds(SEED, EPISODES_FOR_TIMING):
        observation, _ = env.reset(seed=seed)
        state, done = None, False
        while not done:
            start = time.thread_time()
            if source in EXAMPLES.values():
                action = policy.predict(observation)
            else:
                action, state = policy.predict(observation, state)
            slowest = max(slowest, time.thread_time() - start)
            observation, _, terminated, truncated, _ = env.step(action)
            done = terminated or truncated
    return slowest


def measured(name, chosen, measure):
    """Return a part of measurements.json. Measure it first, if it is chosen or missing."""
    stored = json.loads(MEASUREMENTS.read_bytes()) if MEASUREMENTS.exists() else {}
    if not chosen or name in chosen or name not in stored:
        stored[name] = measure()
        MEASUREMENTS.write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")
    return stored[name]


def hands_of_best_policy(report):
    fair = [label for label in report.returns if report.privileges.get(label) != "truth"]
    best = max(fair, key=lambda label: report.returns[label].mean())
    policy = policies_for(report.env_id)[best]
    plans = [
        model.plan_hands(gym_devilstick.rollout(policy, report.env_id, seed=seed, env_kwargs=report.env_kwargs))
        for seed in report.episode_seeds[:EPISODES_FOR_HANDS]
    ]
    speed, acceleration = np.median([(plan.peak_speed, plan.peak_acceleration) for plan in plans], axis=0)
    clear = sum(not plan.touches for plan in plans)
    return [best, f"{speed:.1f}", f"{acceleration:.0f}", f"{clear} of {len(plans)}"]


def hands_table(reports, chosen):
    rows = [
        [task, *measured(f"hands-{task}", chosen, partial(hands_of_best_policy, report))]
        for task, report in reports.items()
    ]
    return markdown_table(["task", "best policy", "peak m/s", "peak m/s²", "clear episodes"], rows, left=2)


def slowest_predicts(report):
    policies = policies_for(report.env_id)
    return {label: round(1000 * slowest_predict(report, policy), 1) for label, policy in policies.items()}


def task_table(task, report, chosen):
    header, rows = tables_of(with_steps(task, report))[0]
    played = Setup(report.env_id, report.env_kwargs).task
    shortest_flight = played.params.min_flight_time or played.target.hits.flight_time.min()
    heading = f"slowest predict, ms (shortest flight: {1000 * shortest_flight:.0f})"
    labels = sort_labels(report.metrics, report.privileges)
    milliseconds = measured(f"timing-{task}", chosen, partial(slowest_predicts, report))
    times = [f"{milliseconds[label]:.1f}" for label in labels]
    return markdown_table([*header, heading], [[*row, each] for row, each in zip(rows, times, strict=True)])


def draw_disturbances(rough_report):
    policies = [name for name in BASELINES if name != "random"]
    all_off = {name: 0 for names in DISTURBANCES.values() for name in names}
    sizes = gym.spec(ROUGH).kwargs

    def scores_with(names):
        arguments = all_off | {name: sizes[name] for name in names}
        report = gym_devilstick.evaluate(
            policies, ROUGH, episodes=EPISODES_FOR_EACH_DISTURBANCE, seed=SEED, env_kwargs=arguments
        )
        return [report.returns[name].mean() for name in policies]

    undisturbed = scores_with(())
    disturbed = [scores_with(names) for names in DISTURBANCES.values()]
    disturbed.append([rough_report.returns[name][:EPISODES_FOR_EACH_DISTURBANCE].mean() for name in policies])
    costs = (undisturbed - np.array(disturbed)).T

    with figure(OUT / "disturbances.png", 10.5, 4.6) as drawing:
        axes = drawing.subplots()
        axes.imshow(np.sqrt(costs.clip(0)), cmap="Reds", vmin=0, vmax=12, aspect="auto")
        for (row, column), cost in np.ndenumerate(costs):
            rounded = round(cost, 1) + 0  # adding 0 turns −0.0 into 0.0
            axes.text(column, row, f"{rounded:.1f}", ha="center", va="center", color="white" if cost > 55 else "black")
        labels = [
            f"{label_with_note(name, rough_report.privileges)}: {score:.1f}"
            for name, score in zip(policies, undisturbed, strict=True)
        ]
        axes.set_xticks(range(costs.shape[1]), [*DISTURBANCES, "all:\nRough"])
        axes.set_yticks(range(len(labels)), labels)
        axes.set(title="Return lost to each disturbance alone", ylabel="controller, and its return without any")
        axes.axhline(len(policies) - 1.5, color="black", linestyle="--", linewidth=0.8)
        axes.grid(False)


def drops_at_changes(policy, episodes):
    """Return the share of changes, from the row's pattern to the column's, after which the stick is dropped."""
    setup = Setup(ROUTINE)
    (runner,) = resolve_policies([policy], setup, SEED).values()
    envs = setup.vector(episodes)
    observations, info = envs.reset(seed=episode_seeds(SEED, episodes))
    count = len(setup.task.command_names)
    changes, drops = np.zeros((2, count, count))
    previous, present = np.full(episodes, -1), info["command"]
    for step in play_batch(envs, runner, observations):
        dropped = step.live & step.terminated & (previous >= 0)
        np.add.at(drops, (previous[dropped], present[dropped]), 1)
        changed = step.live & ~step.truncated & (step.info["command"] != present)
        previous, present = np.where(changed, present, previous), step.info["command"]
        np.add.at(changes, (previous[changed], present[changed]), 1)
    return drops / np.where(changes > 0, changes, np.nan)


def draw_changes():
    policies = {
        name: policy
        for name, policy in policies_for(ROUTINE).items()
        if name in EPISODES_FOR_CHANGES or name not in BASELINES
    }
    names = TASKS[ROUTINE].arguments["patterns"]
    rows = math.ceil(len(policies) / 3)
    with figure(OUT / "changes.png", 10.5, 1.2 + 2.9 * rows) as drawing:
        panels = drawing.subplots(rows, 3, sharey=True).ravel()
        for axes, (name, policy) in zip(panels, policies.items(), strict=False):
            shares = 100 * drops_at_changes(policy, EPISODES_FOR_CHANGES.get(name, 1000))
            axes.imshow(shares, cmap="Reds", vmin=0, vmax=110, aspect="auto")
            for (row, column), share in np.ndenumerate(shares):
                text = "-" if np.isnan(share) else f"{share:.0f}" if share == 0 or share >= 1 else "<1"
                axes.text(column, row, text, ha="center", va="center", color="white" if share > 60 else "black")
            axes.set_xticks(range(len(names)), names, rotation=25, ha="right", fontsize=8)
            axes.set_yticks(range(len(names)), names)
            axes.set_title(name)
            axes.grid(False)
        for unused in panels[len(policies) :]:
            unused.set_visible(False)
        drawing.suptitle("Dropped after a change of pattern, in % of those changes")
        drawing.supylabel("from")
        drawing.supxlabel("to")


def flight_times(policy):
    """Return the times of a policy's flights on the routine."""
    setup = Setup(ROUTINE)
    (runner,) = resolve_policies([policy], setup, SEED).values()
    envs = setup.vector(EPISODES_FOR_FLIGHTS)
    observations, _ = envs.reset(seed=episode_seeds(SEED, EPISODES_FOR_FLIGHTS))
    steps = play_batch(envs, runner, observations)
    return np.concatenate([step.info["flight_time"][step.live & ~step.terminated] for step in steps])


def short_flights():
    times = {policy: flight_times(policy) for policy in BEST_POLICIES}
    return {policy: [f"{1000 * each.min():.0f}", f"{100 * np.mean(each < PACE):.1f}"] for policy, each in times.items()}


def pace_table(report, paced, chosen):
    rows = []
    for policy, flights in measured("routine-flights", chosen, short_flights).items():
        with_limit = [paced.metrics[policy]["return"].text(), paced.metrics[policy]["drop_rate"].text(1, 100)]
        rows.append([policy, report.metrics[policy]["return"].text(), *flights, *with_limit])
    flight_columns = ["shortest flight, ms", f"flights below {1000 * PACE:.0f} ms, %"]
    return markdown_table(["policy", "return", *flight_columns, "return with the limit", "dropped, %"], rows)


def sets_table(reports):
    """Each report has the same policies in the same order, and is one column."""
    columns = [
        [f"{each['return'].mean:.1f}, {100 * each['drop_rate'].mean:.1f} %" for each in report.metrics.values()]
        for report in reports.values()
    ]
    labels = list(reports.values())[-1].metrics
    return markdown_table(["policy", *reports], [list(row) for row in zip(labels, *columns, strict=True)])


def classic_tricks_alone():
    """Return each policy's mean return on each trick."""
    policies = named([*ON_EACH_SET[1:], "apg@freestyle-robust"])
    scores = {label: {} for label in policies}
    for trick in json.loads((ROOT / "gym_devilstick" / "mdp" / "pattern_sets" / "classic.json").read_bytes()):
        report = gym_devilstick.evaluate(
            policies, FREESTYLE, episodes=EPISODES_FOR_EACH_TRICK, seed=SEED, env_kwargs={"patterns": [trick]}
        )
        for label in policies:
            scores[label][trick["name"]] = round(report.returns[label].mean(), 2)
    return scores


def tricks_table(scores):
    rows = []
    for policy, of_trick in scores.items():
        worst = min(of_trick, key=of_trick.get)
        rows.append([policy, worst, f"{of_trick[worst]:.1f}", f"{np.mean(list(of_trick.values())):.1f}"])
    return markdown_table(["policy", "its worst trick", "return on that", "mean of all tricks"], rows, left=2)


def task_section(task, report, further, chosen):
    paragraphs = [
        f"## {task}",
        f"These are the results on `{describe_env(report.env_id, report.env_kwargs)}`.",
        f"![{task}]({task}.png)",
        task_table(task, report, chosen),
        f"[{task}.json]({task}.json) has every metric and every episode. Open it with `Report.load`.",
    ]
    if report.env_id == ROUTINE:
        paragraphs += [ABOUT_THE_ROUTINE, "![How often each policy drops the stick at each change](changes.png)"]
        paragraphs += [ABOUT_THE_PACE, pace_table(report, further["routine-at-a-pace"], chosen)]
    if report.env_id == FREESTYLE:
        sets = {"train": further["freestyle-train"], "test": only(report, ON_EACH_SET)}
        sets |= {name: further[f"freestyle-{name}"] for name in ("long", "classic")}
        paragraphs += [ABOUT_THE_SETS, sets_table(sets)]
        paragraphs += [ABOUT_THE_TRICKS, tricks_table(measured("classic-alone", chosen, classic_tricks_alone))]
        paragraphs += [ABOUT_GENERALISATION]
    if report.env_id == FREESTYLE_ROBUST:
        worlds = {"10 % heavier": further["freestyle-heavier"], "Contact": further["freestyle-contact"]}
        paragraphs += [ABOUT_OTHER_WORLDS, sets_table(worlds)]
    return "\n\n".join(paragraphs)


def named(labels):
    return {label: EXAMPLES.get(label, label) for label in labels}


def only(report, labels, newer=None):
    """Return a report with these rows, in this order. Those that `newer` has are taken from it."""
    parts = {}
    for part in ("metrics", "returns", "privileges", "inputs"):
        rows = getattr(report, part) | getattr(newer or report, part)
        parts[part] = {label: rows[label] for label in labels if label in rows}
    return replace(report, **parts)


def report_of(name, env_id, arguments, policies, chosen):
    """Play the policies that are chosen or missing, and save their report. Return it, and whether it has changed."""
    path = OUT / f"{name}.json"
    saved = Report.load(path) if chosen and name not in chosen and path.exists() else None
    to_play = {
        label: policy
        for label, policy in policies.items()
        if saved is None or label not in saved.returns or f"{name}:{label}" in chosen
    }
    if not to_play:
        return saved, False
    episodes = EPISODES_ON_CONTACT if env_id == CONTACT else 1000
    played = gym_devilstick.evaluate(to_play, env_id, episodes=episodes, seed=SEED, env_kwargs=arguments)
    if played.errors:
        sys.exit(f"Some policies failed on {name}: {played.errors}")
    reference = REFERENCES.get(env_id)
    report = replace(only(saved or played, policies, played), reference=reference if reference in policies else None)
    report.save(path)
    return report, True


def main(processor, *chosen):
    reports = {}
    for env_id in [record.id for record in TASKS.values() if record.is_ideal]:
        task = SHORT_NAMES[env_id]
        reports[task], has_changed = report_of(task, env_id, ARGUMENTS.get(task), policies_for(env_id), chosen)
        if has_changed:
            with_steps(task, reports[task]).plot(OUT / f"{task}.png")
    further = {
        name: report_of(name, env_id, arguments, named(labels), chosen)[0]
        for name, (env_id, arguments, labels) in FURTHER_REPORTS.items()
    }
    page = PAGE.format(
        seed=SEED,
        timed_episodes=EPISODES_FOR_TIMING,
        processor=processor,
        summary=summary_table(reports),
        differences=difference_table(reports),
        hand_episodes=EPISODES_FOR_HANDS,
        hands=hands_table(reports, chosen),
        episodes=EPISODES_FOR_EACH_DISTURBANCE,
        details="\n\n".join(task_section(task, report, further, chosen) for task, report in reports.items()),
    )
    (OUT / "README.md").write_text(page, encoding="utf-8")

    if not chosen or "routine" in chosen:
        draw_changes()
    if chosen:
        return
    draw_disturbances(reports["rough"])
    gym_devilstick.plot_basin(["dvhc", "icpm", "lqr", "mpc", "ppo", "apg"], OUT / "basin.png", PROPELLER, seed=SEED)
    gym_devilstick.plot_sensitivity(
        ["icpm", "lqr", "adaptive-lqr", "ekf-lqr", "ppo", "sac", "ekf-ppo", "apg"],
        OUT / "sensitivity.png",
        ROBUST,
        argument="mass_spread",
        values=[0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5],
        seed=SEED,
    )


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-") or sys.argv[1] in SHORT_NAMES.values():
        sys.exit(__doc__)
    main(*sys.argv[1:])
