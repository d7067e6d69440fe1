"""Regenerate baselines/leaderboard: python scripts/leaderboard.py (about a minute; needs the `render` extra)."""

from pathlib import Path

import gym_devilstick
from gym_devilstick.envs.lookup import PROPELLER, ROBUST, SHORT_NAMES
from gym_devilstick.evaluation.tables import table
from gym_devilstick.loading.names import NAMES

OUT = Path(__file__).parent.parent / "baselines" / "leaderboard"
SEED = 20250821
"""Reserved for published scores. Tune nothing on it."""

PAGE = """\
# Leaderboard

Mean return out of 120, with its 95 % interval, over 1000 episodes that every policy shares. `scripts/leaderboard.py`
writes this folder, on a seed that no tuning or training has used. Any part of it can be
repeated:

```sh
devilstick evaluate --env robust --seed {seed} --policy icpm --policy lqr
```

{summary}

On SpinUp, `dvhc` and `icpm` start where the paper's law has no usable solution, so their scores there rest on
[our fallback](../../docs/model.md#the-dvhc).

[The metrics](../../docs/evaluation.md#metrics) and [the policies](../../docs/evaluation.md#policies) are defined in
the manual. `ppo` and `sac` are the [shipped agents](../../agents/README.md). Times per action are for a batch of
1000, on [this hardware](../../docs/performance.md#hardware).

## Where they fail

![Basins of attraction](basin.png)

![Return against the spread of the hidden mass](sensitivity.png)

{details}
"""


def main():
    reports = {name: gym_devilstick.evaluate(NAMES, env_id, seed=SEED) for env_id, name in SHORT_NAMES.items()}
    details = []
    for name, report in reports.items():
        report.save(OUT / f"{name}.json")
        report.plot(OUT / f"{name}.png")
        details += [
            f"## {report.env_id}",
            f"![{name}]({name}.png)",
            *report._tables(),
            f"Every episode: [{name}.json]({name}.json)",
        ]
    rows = ([policy, *(report.metrics[policy]["return"].text() for report in reports.values())] for policy in NAMES)
    page = PAGE.format(seed=SEED, summary=table(["policy", *reports], rows), details="\n\n".join(details))
    (OUT / "README.md").write_text(page, encoding="utf-8")

    gym_devilstick.plot_basin(["dvhc", "icpm", "lqr", "mpc", "ppo", "sac"], OUT / "basin.png", PROPELLER, seed=SEED)
    shown, spreads = ["icpm", "lqr", "adaptive-lqr", "ppo", "sac"], [0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5]
    gym_devilstick.plot_sensitivity(
        shown, OUT / "sensitivity.png", ROBUST, argument="mass_spread", values=spreads, seed=SEED
    )


if __name__ == "__main__":
    main()
