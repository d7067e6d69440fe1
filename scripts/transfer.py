"""Regenerate baselines/leaderboard/transfer.md and its picture: python scripts/transfer.py [--fine-tuned RUN]

It needs the `mujoco` and `render` extras, and takes about a quarter of an hour of one core. The exit status is 1 if
halving MuJoCo's time step moves a score out of its interval.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from periodic_limit import best_cycle
from scipy.interpolate import CubicSpline

import gym_devilstick
from gym_devilstick.agents.reporter import Progress
from gym_devilstick.baselines import BASELINES
from gym_devilstick.contact import DevilStickContactEnv
from gym_devilstick.contact import env as env_module
from gym_devilstick.evaluation.statistics import estimate
from gym_devilstick.evaluation.tables import label_with_note, markdown_table
from gym_devilstick.policies.stored_agent import PRETRAINED, StoredAgent
from gym_devilstick.registration import CONTACT, MAX_EPISODE_STEPS, PROPELLER, SHORT_NAMES, TASKS
from gym_devilstick.rendering.plot_style import GREY, colours, figure

ROOT = Path(__file__).parent.parent
OUT = ROOT / "baselines" / "leaderboard"
CARDS = ROOT / "agents" / "cards" / "cards.json"
SEED = 20250821
"""The leaderboard's seed, which is reserved for published scores. Tune nothing on it."""
FINE_TUNED = "ppo@robust, fine-tuned"
FRICTION_AGENT = "friction-apg"
FRICTION_AGENT_FILE = ROOT / "agents" / "not-shipped" / f"{FRICTION_AGENT}.npz"
FRICTION_AGENT_STEPS = 25_000_000
"""The length of its run. The file knows only the step at which the run had its best policy."""
PICTURED = ["icpm", "lqr", "ekf-mpc", "ppo@propeller", "ppo@robust", "apg@robust"]
NEARLY_IDEAL = {"contact_time": 1e-4, "restitution_spread": 0.0, "contact_friction": 0.0, "max_hand_lag": 0.0}
NEAR_THE_LIMIT = 0.95
"""The share of the limit from which the page calls a controller near it."""


class Imperfection(NamedTuple):
    """One panel of the picture. `needs` holds what the imperfection needs in order to have an effect."""

    title: str
    argument: str
    values: list[float]
    needs: dict[str, float]


IMPERFECTIONS = [
    Imperfection("A hit takes time", "contact_time", [1e-4, 0.001, 0.002, 0.003], {}),
    Imperfection("The bounce is uncertain", "restitution_spread", [0.0, 0.075, 0.15, 0.225], {}),
    Imperfection("The hand lags (friction 0.8)", "max_hand_lag", [0.0, 0.1, 0.2, 0.3], {"contact_friction": 0.8}),
    Imperfection("Friction (lag up to 0.2)", "contact_friction", [0.0, 0.05, 0.2, 0.8], {"max_hand_lag": 0.2}),
]

PAGE = """\
# Transfer to real collisions

Each policy was built or trained for the paper's ideal impulse. Here it plays [the contact task](../../docs/contact.md),
in which MuJoCo simulates each hit. The numbers are mean returns out of 120, with 95 % intervals, over {episodes}
episodes that every policy shares. `scripts/transfer.py` writes this page, on a seed that no tuning has used.

```sh
devilstick evaluate --env contact --episodes {episodes} --seed {seed} --policy ppo@robust --reference {best}
```

{table}

- `NAME@TASK` is the policy that was trained or built for that task.
- **Compare policies that were told the same.** "Told of friction" says whether a policy was made to expect it. With
  `@contact`, [its Kalman filter was](../../docs/contact.md#policies). "Filter only" means that the network behind that
  filter was trained without friction. No policy is told an episode's lag or restitution.
- "Ideal impulse" is the same policy on Propeller, from the same starts.
- `{best}` is the best classical controller here. The differences from it are paired episode by episode.
- The note after an agent's name says what it was given. Each agent comes from one training seed. Its training steps
  include those of every run that it was started from.
- The oracle is left out, because its model has no restitution and no lag to be told about. So are Rough's agents, which
  expect a delay.

{halving}

{limit}

{friction_agent}
{fine_tuning}
## Each imperfection alone

Each panel starts from a nearly ideal hit, which lasts 0.1 ms and has no other imperfection. Friction and lag are
shown together, because on this circle friction matters little without lag. That is not so for every pattern: a hit that
reverses a fast spin drags the stick's surface across the hand. With `max_hand_lag=0`, `ekf-lqr` scores about 29 on a
pattern with the angles 60°, 480° and 60° at x = ±0.3 m, and about 106 if there is no friction either.

The dotted line is the task's default.
Each point is the mean of the first {picture_episodes} episodes. Of these policies, only `ekf-mpc` is told of friction,
at the points that have both friction and lag.

![The return against each imperfection alone](transfer.png)
"""

LIMIT = """\
## How much any policy can reach

A hand that lags brakes the stick at each hit, so no policy can stay on the orbit. For each lag below,
`scripts/periodic_limit.py` searches for the best motion that repeats in every cycle. It knows the lag, and uses the
task's own hits with the nominal restitution. The return is that of {steps} steps of this motion.

{table}

A spline through these returns has a mean of {mean:.1f} over all lags, and of {shared_mean:.1f} over the lags of the
episodes above. Episode by episode, `{best}` earns {gap} less than this limit.{advice}

The limit is an estimate, not a proven bound. It is a local optimum, and only among motions that repeat in every cycle.
It also leaves out the start: a policy begins off the orbit, and must first find out the lag and the restitution."""

ADVICE = """

**So `{best}` is near the limit. To gain more, improve the hand, not the controller.**"""

TRAINING_WITH_FRICTION = """\
## Training with friction

`{label}` was trained on ideal impulses, with Robust's disturbances and a random friction and bias of r.
These two have the sizes that the filters are told to expect. Its return minus that of `apg@robust`, which
was trained without them, is {gain}. Like the filters' sizes, its training task was chosen by scores on
Contact, on other episodes than these.

```sh
{command}
```

It is not shipped with the package. To play it, give `--policy {path}`."""

FINE_TUNING = """
## Fine-tuning

`{label}` is `ppo@robust` after [{steps:,} more steps on Contact](../../docs/contact.md#policies).
It is the only policy here that has met a real hit in training. The training changed its return by {gain}.
It took {minutes:.0f} minutes by the clock, validation included, on one core of an AMD EPYC that other work shared.
"""


def policy_names():
    """Return the controllers, and the agents of Propeller and Robust. A filter comes with and without friction."""
    names = []
    for name in BASELINES:
        if name.startswith("ekf-"):
            names += [f"{name}@propeller", f"{name}@contact"]
        elif name not in ("random", "oracle"):
            names.append(name)
    for task in ("propeller", "robust"):
        for path in sorted(PRETRAINED.glob(f"{task}-*.npz")):
            agent = path.stem.removeprefix(f"{task}-")
            names.append(f"{agent}@{task}")
            if agent.startswith("ekf-") and task == "robust":
                names.append(f"{agent}@contact")
    return names


def told_of_friction(label):
    if label == FINE_TUNED:
        return "met real hits"
    if label == FRICTION_AGENT:
        return "yes"
    name, _, task = label.partition("@")
    if task == "contact":
        return "yes" if name in BASELINES else "filter only"
    return "no"


def training_steps(label, fine_tuned_run):
    """Return the steps of all the runs that made an agent, or None for a controller."""
    if label == FINE_TUNED:
        return training_steps("ppo@robust", None) + Progress.load(fine_tuned_run).evaluations[-1]["steps"]
    if label == FRICTION_AGENT:
        return FRICTION_AGENT_STEPS
    name, _, task = label.partition("@")
    if name in BASELINES:
        return None
    if task == "contact":
        task = TASKS[CONTACT].agents_of
    card = json.loads(CARDS.read_bytes())[f"{task}-{name}"]
    return card["steps"] + card.get("further", {}).get("steps", 0)


def evaluate(policies, env_id, episodes):
    with warnings.catch_warnings():
        # They play Propeller on purpose.
        warnings.filterwarnings("ignore", ".* but plays the default task")
        report = gym_devilstick.evaluate(policies, env_id, episodes=episodes, seed=SEED)
    if report.errors:
        sys.exit(f"Some policies failed: {report.errors}")
    return report


def evaluate_with_half_the_time_step(policies, episodes):
    time_steps = 2 * env_module.TIME_STEPS_PER_CONTACT
    with mock.patch.object(env_module, "TIME_STEPS_PER_CONTACT", time_steps):
        return evaluate(policies, CONTACT, episodes)


def mean_return(report, label):
    return report.metrics[label]["return"].mean


def best_controller(report):
    controllers = [label for label in report.returns if label.partition("@")[0] in BASELINES]
    return max(controllers, key=lambda label: mean_return(report, label))


def transfer_table(ideal, contact, finer, fine_tuned_run):
    best = best_controller(contact)
    header = ["policy", "told of friction", "training steps"]
    header += ["ideal impulse", "Contact", "dropped, %", f"minus {best}", "half the time step"]
    rows = []
    for label, metrics in contact.metrics.items():
        difference = "-" if label == best else contact.difference(label, best).text(1, sign="+")
        steps = training_steps(label, fine_tuned_run)
        rows.append(
            [
                label_with_note(label, contact.privileges, contact.inputs),
                told_of_friction(label),
                "-" if steps is None else f"{steps:,}",
                f"{mean_return(ideal, label):.1f}",
                metrics["return"].text(1),
                f"{100 * metrics['drop_rate'].mean:.1f}",
                difference,
                f"{mean_return(finer, label):.1f}",
            ]
        )
    return markdown_table(header, rows, left=2)


def moved_scores(contact, finer):
    """Return the policies whose mean return with half the time step is outside their published interval."""
    moved = []
    for label, metrics in contact.metrics.items():
        _, low, high = metrics["return"]
        if not low <= mean_return(finer, label) <= high:
            moved.append(label)
    return moved


def describe_halving(contact, finer):
    largest = max(abs(mean_return(finer, label) - mean_return(contact, label)) for label in contact.returns)
    moved = moved_scores(contact, finer)
    verdict = f"These scores leave their interval: {', '.join(moved)}." if moved else "No score leaves its interval."
    return (
        "The last column plays the same episodes with half of MuJoCo's time step.\n"
        f"The largest change of a mean is {largest:.2f}. {verdict}"
    )


def episode_lags(report):
    env = DevilStickContactEnv()
    lags = []
    for seed in report.episode_seeds:
        env.reset(seed=seed)
        lags.append(env.hidden["hand_lag"])
    return lags


def describe_limit(contact):
    max_lag = DevilStickContactEnv().max_hand_lag
    lags = np.linspace(0, max_lag, 5)
    returns = [MAX_EPISODE_STEPS * best_cycle(lag).mean_reward for lag in lags]
    limit_at = CubicSpline(lags, returns)
    limits = limit_at(episode_lags(contact))
    best = best_controller(contact)
    is_near = mean_return(contact, best) >= NEAR_THE_LIMIT * limits.mean()
    header = ["hand lag", *(f"{lag:g}" for lag in lags)]
    row = ["return of the best periodic motion", *(f"{value:.1f}" for value in returns)]
    return LIMIT.format(
        steps=MAX_EPISODE_STEPS,
        table=markdown_table(header, [row]),
        mean=limit_at.integrate(0, max_lag) / max_lag,
        shared_mean=limits.mean(),
        best=best,
        gap=estimate(limits - contact.returns[best]).text(1),
        advice=ADVICE.format(best=best) if is_near else "",
    )


def describe_friction_agent(contact):
    agent = StoredAgent.load(FRICTION_AGENT_FILE).description
    settings = " ".join(f"--set {name}={value}" for name, value in agent.env_kwargs.items())
    command = (
        f"devilstick train --env {SHORT_NAMES[agent.env_id]} {settings} \\\n"
        f"    --algo {agent.algo} --steps {FRICTION_AGENT_STEPS} --out runs/{FRICTION_AGENT}"
    )
    return TRAINING_WITH_FRICTION.format(
        label=FRICTION_AGENT,
        gain=contact.difference(FRICTION_AGENT, "apg@robust").text(1, sign="+"),
        command=command,
        path=FRICTION_AGENT_FILE.relative_to(ROOT).as_posix(),
    )


def describe_fine_tuning(run, contact):
    if run is None:
        return ""
    last = Progress.load(run).evaluations[-1]
    gain = contact.difference(FINE_TUNED, "ppo@robust").text(1, sign="+")
    return FINE_TUNING.format(label=FINE_TUNED, steps=last["steps"], minutes=last["seconds"] / 60, gain=gain)


def draw_imperfections(path, episodes):
    defaults = DevilStickContactEnv().contact_arguments
    colour_of = colours(label.partition("@")[0] for label in PICTURED)
    with figure(path, 9.5, 6.5) as drawing:
        panels = drawing.subplots(2, 2, sharey=True)
        for axes, (title, argument, values, needs) in zip(panels.flat, IMPERFECTIONS, strict=True):
            curves = gym_devilstick.plot_sensitivity(
                PICTURED,
                env_id=CONTACT,
                argument=argument,
                values=values,
                episodes=episodes,
                seed=SEED,
                env_kwargs=NEARLY_IDEAL | needs,
            )
            for label, estimates in curves.items():
                name, _, task = label.partition("@")
                mean, low, high = np.array(estimates, float).T
                style = "o--" if task == "propeller" else "o-"
                axes.plot(values, mean, style, color=colour_of[name], markersize=4, label=label)
                axes.fill_between(values, low, high, color=colour_of[name], alpha=0.12, linewidth=0)
            axes.axvline(defaults[argument], color=GREY, linestyle=":")
            unit = " (s)" if argument == "contact_time" else ""
            axes.set(title=title, xlabel=argument + unit, ylim=(0, 123))
            axes.locator_params("x", nbins=5)
        drawing.supylabel("mean return, with 95 % interval", fontsize=10)
        drawing.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right center")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=300, help="for the table")
    parser.add_argument("--picture-episodes", type=int, default=60, help="for each point of the picture")
    parser.add_argument("--fine-tuned", type=Path, help="a run of: devilstick train --from ppo@robust --env contact")
    parser.add_argument("--out", type=Path, default=OUT, help="the folder to write to")
    options = parser.parse_args()

    names = sorted(policy_names(), key=lambda name: told_of_friction(name) != "no")
    policies = {name: name for name in names} | {FRICTION_AGENT: FRICTION_AGENT_FILE}
    if options.fine_tuned is not None:
        policies[FINE_TUNED] = options.fine_tuned
    ideal = evaluate(policies, PROPELLER, options.episodes)
    contact = evaluate(policies, CONTACT, options.episodes)
    finer = evaluate_with_half_the_time_step(policies, options.episodes)
    page = PAGE.format(
        episodes=options.episodes,
        picture_episodes=options.picture_episodes,
        seed=SEED,
        best=best_controller(contact),
        table=transfer_table(ideal, contact, finer, options.fine_tuned),
        halving=describe_halving(contact, finer),
        limit=describe_limit(contact),
        friction_agent=describe_friction_agent(contact),
        fine_tuning=describe_fine_tuning(options.fine_tuned, contact),
    )
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "transfer.md").write_text(page, encoding="utf-8")
    print(f"Wrote the table after {time.process_time():.0f} s of CPU time.", flush=True)
    draw_imperfections(options.out / "transfer.png", options.picture_episodes)
    print(f"Drew the picture after {time.process_time():.0f} s of CPU time.")

    moved = moved_scores(contact, finer)
    if moved:
        sys.exit(f"Halving the time step moves these scores out of their interval: {', '.join(moved)}")


if __name__ == "__main__":
    main()
