"""Ship the agents of finished sweeps, and write their cards: python scripts/publish_agents.py PROCESSOR [FOLDER ...]

agents/README.md gives the sweeps. For each task and algorithm, the seed with the best validation return is shipped, so
the published episodes choose nothing. An agent that corrects a controller gets a card, but is not shipped, and the same
holds for an agent on raw observations. A FOLDER may also be one run. If that was started from a shipped agent, it
replaces it, and else it counts as a sweep of one seed. Other cards are kept.
"""

import json
import shutil
import statistics
import sys
from pathlib import Path

import numpy as np

from gym_devilstick import evaluate
from gym_devilstick.agents.config import Parent, RunConfig, make_config
from gym_devilstick.agents.reporter import Progress, draw_curve, run_title
from gym_devilstick.agents.sweep import SUMMARY, Summary
from gym_devilstick.envs.making import short_name
from gym_devilstick.evaluation.statistics import student_estimate
from gym_devilstick.evaluation.tables import markdown_table
from gym_devilstick.policies.stored_agent import PRETRAINED
from gym_devilstick.registration import SHORT_NAMES
from gym_devilstick.utils.file_formats import CONFIG, POLICY

CARDS = Path(__file__).parent.parent / "agents" / "cards"
SEED = 20250821
OBSERVATION_CARDS = ("rough-ppo-raw", "rough-ppo", "rough-ekf-ppo")
ON_THE_LEADERBOARD_ONLY = ("routine-ppo-raw", "routine-ppo-no-spin-action")

PAGE = """\
# Model cards

Each card says how one agent was trained, and what it scored. `scripts/publish_agents.py` writes this page.

A score is the mean return, out of 120, on the 1000 episodes of
[the leaderboard](../../baselines/leaderboard/README.md), but with the set `train` on the two Freestyle tasks. No run
has seen those episodes. The 95 % interval is over the seeds, from Student's t-distribution. The minutes are the median
for one seed, with validation included. Other work shared the processor, so an idle core can be up to twice as fast. For
Freestyle's `apg` and for FreestyleRobust, it is three to six times as fast.
[cards.json](cards.json) has all hyperparameters and library versions.

{summary}

## What the observation is worth

This is PPO on Rough with [each kind of observation](../../docs/training.md#choose-what-the-agent-sees), trained for the
same number of steps. The first row is the open challenge, because that agent is told nothing about the orbit.

{observations}

{cards}"""

CARD = """\
## {task}: {agent} ({inputs})

```sh
{commands}
```

After {steps:,} steps, {scores}.
{role} It was trained on {processor}.

![Learning curves]({name}.png)
"""


def hyperparameter_flags(config):
    """Return the flags by which a run differs from its recipe."""
    usual = make_config(
        {"env_id": config.env_id, "algo": config.algo, "observation": config.hyperparameters.get("observation")}
    )
    flags = []
    if config.steps != usual.steps:
        flags.append(f" --steps {config.steps}")
    for name, value in config.hyperparameters.items():
        if value != usual.hyperparameters.get(name):
            flags.append(f' --hyper "{name}={value}"')
    return "".join(flags)


def training_flags(config):
    flags = f"--algo {config.algo}"
    flags += "".join(f" --set {name}={value}" for name, value in config.env_kwargs.items())
    if config.residual:
        flags += f" --residual {config.residual}"
    if config.observation != "error" and not config.residual:
        flags += f" --observation {config.observation}"
    return flags + hyperparameter_flags(config)


def card_name(config):
    name = f"{short_name(config.env_id)}-{config.name.replace('+', '-')}"
    if config.observation == "raw" and not config.residual:
        return f"{name}-raw"
    if not config.hyperparameters["spin_action"] and f"{name}-no-spin-action" in ON_THE_LEADERBOARD_ONLY:
        return f"{name}-no-spin-action"
    return name


def publish_fine_tuned(run, cards):
    config = RunConfig.load(run / CONFIG)
    name = card_name(config)
    if config.parent_digest != Parent.load(PRETRAINED / f"{name}.npz", None).digest:
        sys.exit(f"{run} was not started from the shipped {name}. Name that agent's sweep before it.")
    shutil.copyfile(run / POLICY, PRETRAINED / f"{name}.npz")
    score = evaluate({name: run}, config.env_id, seed=SEED).returns[name].mean()
    minutes = Progress.load(run).evaluations[-1]["seconds"] / 60
    flags = hyperparameter_flags(config)
    cards[name]["further"] = {
        "flags": flags,
        "minutes": round(minutes, 1),
        "score": round(score, 3),
        "steps": config.steps,
    }


def publish_sweep(root, processor, cards):
    summary = Summary.load(root / SUMMARY)
    if (summary.evaluation_seed, summary.episodes) != (SEED, 1000):
        sys.exit(f"{root} was not scored on the leaderboard's episodes. Run it again with --eval-seed {SEED}.")
    for group in summary.groups:
        folders = {seed: root / short_name(group.env_id) / group.algo / f"seed-{seed}" for seed in group.returns}
        publish_group(folders, group.returns, processor, cards)


def publish_run(run, processor, cards):
    config = RunConfig.load(run / CONFIG)
    if config.parent is not None:
        publish_fine_tuned(run, cards)
        return
    score = evaluate({"run": run}, config.env_id, seed=SEED).returns["run"].mean()
    publish_group({config.seed: run}, {config.seed: score}, processor, cards)


def publish_group(folders, scores, processor, cards):
    """Write the learning curves and the card of one task and algorithm, and ship the best of its seeds."""
    runs = {seed: Progress.load(folder) for seed, folder in folders.items()}
    best_seed = max(runs, key=lambda seed: runs[seed].best["return"])
    config = RunConfig.load(folders[best_seed] / CONFIG)
    name = card_name(config)
    if name in ON_THE_LEADERBOARD_ONLY:
        shutil.copyfile(folders[best_seed] / POLICY, CARDS.parent / "not-shipped" / f"{name}.npz")
    elif config.observation != "raw":
        shutil.copyfile(folders[best_seed] / POLICY, PRETRAINED / f"{name}.npz")
    draw_curve(CARDS / f"{name}.png", run_title(config), list(runs.values()), config.setup.max_return)
    seconds = statistics.median(run.evaluations[-1]["seconds"] for run in runs.values())
    cards[name] = {
        "task": short_name(config.env_id),
        "agent": config.name,
        "inputs": config.inputs,
        "flags": training_flags(config),
        "steps": config.steps,
        "minutes": round(seconds / 60, 1),
        "processor": processor,
        "seed": str(best_seed),
        "scores": {str(seed): round(score, 3) for seed, score in scores.items()},
        "settings": config.hyperparameters | config.curriculum,
        "versions": config.versions,
    }


def table(cards):
    header = ["task", "agent", "given", "steps", "minutes", "seeds", "mean [95 %]", "chosen seed"]
    rows = []
    for card in cards:
        scores = card["scores"]
        mean = student_estimate(np.array(list(scores.values()))).text() if len(scores) > 1 else "-"
        effort = [f"{card['steps']:,}", f"{card['minutes']:.1f}", str(len(scores))]
        rows.append([card["task"], card["agent"], card["inputs"], *effort, mean, f"{scores[card['seed']]:.2f}"])
    return markdown_table(header, rows, left=3)


def section(name, card):
    commands = f"devilstick train --env {card['task']} {card['flags']} --seed {card['seed']} --out runs/{name}"
    further = card.get("further")
    if further:
        commands += f"\ndevilstick train --from runs/{name}{further['flags']} --out runs/{name}-further"
        role = (
            f"The second command trained it for {further['minutes']} more minutes. "
            f"After {card['steps'] + further['steps']:,} steps in all, it scores {further['score']:.2f}, "
            f"and is shipped as `{card['agent']}`."
        )
    elif (PRETRAINED / f"{name}.npz").exists():
        role = f"It is shipped as `{card['agent']}`."
    else:
        role = "It is not shipped."
    scores = ", ".join(f"{score:.2f}" for score in card["scores"].values())
    if len(card["scores"]) > 1:
        scores = f"the seeds scored {scores}. Seed {card['seed']} had the best validation return"
    else:
        scores = f"the only seed scored {scores}"
    return CARD.format(**card | {"name": name, "commands": commands, "role": role, "scores": scores})


def main(processor, *folders):
    cards = json.loads((CARDS / "cards.json").read_bytes())
    for root in map(Path, folders):
        publish = publish_run if (root / CONFIG).exists() else publish_sweep
        publish(root, processor, cards)

    compared = [cards[name] for name in OBSERVATION_CARDS]
    if len({card["steps"] for card in compared}) > 1:
        sys.exit(f"The cards {', '.join(OBSERVATION_CARDS)} are compared, so they need the same number of steps.")

    tasks = list(SHORT_NAMES.values())
    names = sorted(cards, key=lambda name: (tasks.index(cards[name]["task"]), name))
    lines = [f"{json.dumps(name)}: {json.dumps(cards[name])}" for name in names]
    (CARDS / "cards.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    page = PAGE.format(
        summary=table(cards[name] for name in names),
        observations=table(compared),
        cards="\n".join(section(name, cards[name]) for name in names),
    )
    (CARDS / "README.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
