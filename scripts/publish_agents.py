"""Ship the agents of finished sweeps, and write their cards: python scripts/publish_agents.py PROCESSOR [SWEEP ...]

agents/README.md gives the sweeps. Of each task and algorithm, the seed with the best validation return is shipped,
so the published episodes choose nothing. Residual agents get a card, but are not shipped. Other cards stay as they are.
"""

import json
import shutil
import statistics
import sys
from pathlib import Path

import numpy as np

from gym_devilstick._folders import CONFIG, POLICY
from gym_devilstick.envs.lookup import SHORT_NAMES, short_name
from gym_devilstick.evaluation.statistics import student
from gym_devilstick.evaluation.tables import marked, table
from gym_devilstick.loading.names import PRETRAINED
from gym_devilstick.sweeps.summary import SUMMARY, Summary
from gym_devilstick.training.config import RunConfig
from gym_devilstick.training.monitoring import draw_curve, run_title
from gym_devilstick.training.recipes import recipe
from gym_devilstick.training.runs import Progress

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
devilstick train --env {task} {flags} --seed {seed} --out runs/{name}
```

Seed {seed} had the best validation return, and {role}. Scores from seed 0 on: {listed}. Trained on {processor}.

![Learning curves]({name}.png)
"""


def publish(root, group, processor):
    """Write one group's curve, and ship its agent. Return its name and the facts of its card."""
    task = short_name(group.env_id)
    folders = {seed: root / task / group.algo / f"seed-{seed}" for seed in group.returns}
    progress = {seed: Progress.load(folder) for seed, folder in folders.items()}
    seed = max(progress, key=lambda seed: progress[seed].best["return"])
    config, name = RunConfig.load(folders[seed] / CONFIG), f"{task}-{group.algo.replace('+', '-')}"
    if not config.residual:
        shutil.copyfile(folders[seed] / POLICY, PRETRAINED / f"{name}.npz")
    draw_curve(CARDS / f"{name}.png", run_title(config), list(progress.values()), config.blueprint().horizon)
    steps, usual = recipe(config.env_id, config.algo)
    flags = [f"--algo {config.algo}", *[f"--residual {config.residual}"] * bool(config.residual)]
    flags += [f"--steps {config.steps}"] * (config.steps != steps)
    flags += [f'--hyper "{key}={value}"' for key, value in config.hyperparameters.items() if value != usual.get(key)]
    return name, {
        "title": run_title(config),
        "task": task,
        "agent": group.algo,
        "flags": " ".join(flags),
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
        student(np.array([*scores.values()])).text(),
        f"{min(scores.values()):.2f}",
        f"{scores[card['seed']]:.2f}",
    ]
    return [card["task"], marked(card["agent"], {"apg": "gradients"}), *counts, *spread]


def section(name, card):
    role = "is not shipped" if "+" in card["agent"] else f"is shipped as `{card['agent']}`"
    return CARD.format(
        **card, name=name, role=role, listed=", ".join(f"{score:.2f}" for score in card["scores"].values())
    )


def main(processor, *sweeps):
    cards = json.loads((CARDS / "cards.json").read_bytes())
    for root in map(Path, sweeps):
        summary = Summary.load(root / SUMMARY)
        if (summary.evaluation_seed, summary.episodes) != (SEED, 1000):
            sys.exit(
                f"{root} was scored on other episodes than the leaderboard's. Run it again with --eval-seed {SEED}."
            )
        cards.update(publish(root, group, processor) for group in summary.groups)
    tasks = list(SHORT_NAMES.values())
    cards = dict(sorted(cards.items(), key=lambda item: (tasks.index(item[1]["task"]), item[1]["agent"])))
    lines = (f"{json.dumps(name)}: {json.dumps(card)}" for name, card in cards.items())
    (CARDS / "cards.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    header = ["task", "agent", "steps", "minutes", "seeds", "mean [95 %]", "worst seed", "chosen seed"]
    page = PAGE.format(
        summary=table(header, map(row, cards.values()), left=2), cards="\n".join(map(section, cards, cards.values()))
    )
    (CARDS / "README.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
