"""Ship the agents of finished sweeps, and write their cards: python scripts/publish_agents.py PROCESSOR [FOLDER ...]

agents/README.md gives the sweeps. Of each task and algorithm, the seed with the best validation return is shipped,
so the published episodes choose nothing. Residual agents get a card, but are not shipped. Other cards stay as they are.
A run that was started from a shipped agent is shipped in its place.
"""

import json
import shutil
import statistics
import sys
from pathlib import Path

import numpy as np

from gym_devilstick import evaluate
from gym_devilstick.evaluation.statistics import student_estimate
from gym_devilstick.evaluation.tables import label_with_note, markdown_table
from gym_devilstick.factory.env_ids import short_name
from gym_devilstick.policies.load import PRETRAINED
from gym_devilstick.registration import IDEAL_TASKS, SHORT_NAMES
from gym_devilstick.sweeps.summary import SUMMARY, Summary
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.recipes import recipe
from gym_devilstick.training.reporter import draw_curve, run_title
from gym_devilstick.training.run_folder import Progress
from gym_devilstick.training.warm_start import ParentAgent
from gym_devilstick.utils.run_files import CONFIG, POLICY

CARDS = Path(__file__).parent.parent / "agents" / "cards"
SEED = 20250821

PAGE = """\
# Model cards

`scripts/publish_agents.py` writes this folder. A score is the mean return, out of 120, on the
[leaderboard](../../baselines/leaderboard/README.md)'s 1000 episodes, which no run has seen. The interval is Student's,
over seeds. Minutes are the median for one seed on one core, evaluations included, while other work ran too. Each
card names its processor, and [cards.json](cards.json) has its hyperparameters and library versions.

{summary}

{cards}"""

CARD = """\
## {title}

```sh
devilstick train --env {task} {flags} --seed {seed} --out runs/{name}{further_command}
```

Seed {seed} had the best validation return, and {role}. Scores from seed 0 on: {listed}. Trained on {processor}.

![Learning curves]({name}.png)
"""


def changes(config):
    """Return the flags by which a run differs from its recipe."""
    steps, usual = recipe(config.env_id, config.algo)
    flags = [f' --hyper "{key}={value}"' for key, value in config.hyperparameters.items() if value != usual.get(key)]
    return f" --steps {config.steps}" * (config.steps != steps) + "".join(flags)


def publish_further(run, cards):
    config = RunConfig.load(run / CONFIG)
    name = f"{short_name(config.env_id)}-{config.algo}"
    if config.parent_digest != ParentAgent.load(PRETRAINED / f"{name}.npz", None).digest:
        sys.exit(f"{run} was not started from the shipped {name}. Name that agent's sweep before it.")
    shutil.copyfile(run / POLICY, PRETRAINED / f"{name}.npz")
    score = evaluate({name: run}, config.env_id, seed=SEED).returns[name].mean()
    minutes = Progress.load(run).evaluations[-1]["seconds"] / 60
    cards[name]["further"] = {"flags": changes(config), "minutes": round(minutes, 1), "score": round(score, 3)}


def publish(root, group, processor):
    """Write one group's curve, and ship its agent. Return its name and the facts of its card."""
    task = short_name(group.env_id)
    folders = {seed: root / task / group.algo / f"seed-{seed}" for seed in group.returns}
    progress = {seed: Progress.load(folder) for seed, folder in folders.items()}
    seed = max(progress, key=lambda seed: progress[seed].best["return"])
    config, name = RunConfig.load(folders[seed] / CONFIG), f"{task}-{group.algo.replace('+', '-')}"
    if not config.residual:
        shutil.copyfile(folders[seed] / POLICY, PRETRAINED / f"{name}.npz")
    draw_curve(CARDS / f"{name}.png", run_title(config), list(progress.values()), config.factory().horizon)
    return name, {
        "title": run_title(config),
        "task": task,
        "agent": group.algo,
        "flags": f"--algo {config.algo}" + f" --residual {config.residual}" * bool(config.residual) + changes(config),
        "steps": config.steps,
        "minutes": round(statistics.median(each.evaluations[-1]["seconds"] for each in progress.values()) / 60, 1),
        "processor": processor,
        "seed": seed,
        "scores": {seed: round(score, 3) for seed, score in group.returns.items()},
        "settings": config.hyperparameters | config.curriculum,
        "versions": config.versions,
    }


def row(card):
    scores = card["scores"]
    counts = [f"{card['steps']:,}", f"{card['minutes']:.1f}", str(len(scores))]
    spread = [
        student_estimate(np.array([*scores.values()])).text(),
        f"{min(scores.values()):.2f}",
        f"{scores[card['seed']]:.2f}",
    ]
    return [card["task"], label_with_note(card["agent"], {"apg": "gradients"}), *counts, *spread]


def section(name, card):
    role = "is not shipped" if "+" in card["agent"] else f"is shipped as `{card['agent']}`"
    command = ""
    if further := card.get("further"):
        command = f"\ndevilstick train --from runs/{name}{further['flags']} --out runs/{name}-further"
        role += f" after {further['minutes']} more minutes, with a score of {further['score']:.2f}"
    return CARD.format(
        **card,
        further_command=command,
        name=name,
        role=role,
        listed=", ".join(f"{score:.2f}" for score in card["scores"].values()),
    )


def main(processor, *folders):
    cards = json.loads((CARDS / "cards.json").read_bytes())
    for root in map(Path, folders):
        if (root / CONFIG).exists():
            publish_further(root, cards)
            continue
        summary = Summary.load(root / SUMMARY)
        if (summary.evaluation_seed, summary.episodes) != (SEED, 1000):
            sys.exit(
                f"{root} was scored on other episodes than the leaderboard's. Run it again with --eval-seed {SEED}."
            )
        cards.update(publish(root, group, processor) for group in summary.groups)
    tasks = [SHORT_NAMES[env_id] for env_id in IDEAL_TASKS]
    cards = dict(sorted(cards.items(), key=lambda item: (tasks.index(item[1]["task"]), item[1]["agent"])))
    lines = (f"{json.dumps(name)}: {json.dumps(card)}" for name, card in cards.items())
    (CARDS / "cards.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    header = ["task", "agent", "steps", "minutes", "seeds", "mean [95 %]", "worst seed", "chosen seed"]
    page = PAGE.format(
        summary=markdown_table(header, map(row, cards.values()), left=2),
        cards="\n".join(map(section, cards, cards.values())),
    )
    (CARDS / "README.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
