"""Ship the agents of finished sweeps, and write their cards: python scripts/publish_agents.py SWEEP [SWEEP ...]

agents/README.md gives the sweeps. Of each task and algorithm, the seed with the best validation return is shipped,
so the published episodes choose nothing. Residual agents get a card, but are not shipped.
"""

import shutil
import statistics
import sys
from pathlib import Path

from gym_devilstick._files import read_json
from gym_devilstick.agents import runs, sweep
from gym_devilstick.envs.lookup import short_name
from gym_devilstick.evaluation import Estimate
from gym_devilstick.evaluation.tables import table
from gym_devilstick.loading.names import PRETRAINED
from gym_devilstick.training.monitoring import draw_curve, run_title
from gym_devilstick.training.recipes import recipe

CARDS = Path(__file__).parent.parent / "agents" / "cards"

PAGE = """\
# Model cards

`scripts/publish_agents.py` writes this folder. A score is the mean return, out of 120, on the
[leaderboard](../../baselines/leaderboard/README.md)'s 1000 episodes, which no run has seen. Minutes are the median for
one seed on one core of [this hardware](../../docs/performance.md#hardware), evaluations and checkpoints included, with
the other core busy too. Libraries: {versions}.

{summary}

{cards}"""

CARD = """\
## {title}

```sh
devilstick train --env {task} --algo {algo}{flags} --seed {seed} --out runs/{name}
devilstick evaluate --env {task} --policy runs/{name} --seed {evaluation_seed}
```

{role} Scores for seeds {seeds}: {scores}.

{settings}.

![Learning curves]({name}.png)
"""


def publish(root, group, evaluation_seed):
    """Write one group's curve, and ship its agent. Return its table row, its card and its library versions."""
    task = short_name(group["env_id"])
    folders = {seed: root / task / group["algo"] / f"seed-{seed}" for seed in group["returns"]}
    progress = {seed: runs.Progress.load(folder) for seed, folder in folders.items()}
    seed = max(progress, key=lambda seed: progress[seed].best["return"])
    config, name = (runs.RunConfig.load(folders[seed] / runs.CONFIG), f"{task}-{group['algo'].replace('+', '-')}")
    if not config.residual:
        shutil.copyfile(folders[seed] / runs.POLICY, PRETRAINED / f"{name}.npz")
    draw_curve(CARDS / f"{name}.png", run_title(config), list(progress.values()), config.blueprint().horizon)

    scores = group["returns"]
    minutes = statistics.median(each.evaluations[-1]["seconds"] for each in progress.values()) / 60
    row = [task, group["algo"], f"{config.steps:,}", f"{minutes:.1f}", str(len(scores))]
    row += [Estimate(**group["interquartile_mean"]).text(), f"{min(scores.values()):.2f}", f"{scores[seed]:.2f}"]
    role = "is not shipped" if config.residual else f"is shipped as `{config.algo}`"
    flags = f" --residual {config.residual}" if config.residual else ""
    flags += f" --steps {config.steps}" if config.steps != recipe(config.env_id, config.algo)[0] else ""
    card = CARD.format(
        title=run_title(config),
        task=task,
        algo=config.algo,
        flags=flags,
        seed=seed,
        name=name,
        evaluation_seed=evaluation_seed,
        role=f"Seed {seed} had the best validation return, and {role}.",
        seeds=", ".join(scores),
        scores=", ".join(f"{score:.2f}" for score in scores.values()),
        settings=", ".join(
            f"`{key}={value}`" for key, value in {**config.hyperparameters, **config.curriculum}.items()
        ),
    )
    return row, card, config.versions


def main():
    CARDS.mkdir(exist_ok=True)
    published = []
    for root in map(Path, sys.argv[1:]):
        summary = read_json(root / sweep.SUMMARY, *sweep.FORMAT)
        published += [publish(root, group, summary["evaluation_seed"]) for group in summary["groups"]]
    rows, cards, versions = zip(*published, strict=True)
    header = ["task", "agent", "steps", "minutes", "seeds", "interquartile mean [95 %]", "worst seed", "chosen seed"]
    libraries = ", ".join(f"{name} {version}" for name, version in versions[0].items())
    page = PAGE.format(versions=libraries, summary=table(header, rows, left=2), cards="\n".join(cards))
    (CARDS / "README.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
