"""Score apg on Freestyle's `test` against the number of its training patterns: python scripts/generalisation.py FOLDER

It writes generalisation.json and generalisation.png beside the leaderboard. The runs go into FOLDER, and those that are
finished there are not repeated. It takes about ten minutes.
"""

import json
import sys
from pathlib import Path

import numpy as np

from gym_devilstick import evaluate
from gym_devilstick.agents import train
from gym_devilstick.mdp.patterns import SETS_FOLDER
from gym_devilstick.rendering.plot_style import BLUE, GREY, figure

OUT = Path(__file__).parent.parent / "baselines" / "leaderboard"
EVALUATION_SEED = 20250821
COUNTS = (10, 100, 1000)
SEEDS = range(3)
STEPS = 6_000_000


def scores(folder, count, seed):
    own = {"patterns": json.loads((SETS_FOLDER / "train.json").read_bytes())[:count]}
    run = folder / f"{count}-patterns" / f"seed-{seed}"
    has_begun = (run / "config.json").exists()
    train(run, "freestyle", "apg", steps=STEPS, seed=seed, env_kwargs=own, resume=has_begun, progress_bar=False)
    result = {}
    for name, arguments in (("own", own), ("test", {"patterns": "test"})):
        report = evaluate({"apg": run}, "freestyle", seed=EVALUATION_SEED, env_kwargs=arguments)
        result[name] = round(report.returns["apg"].mean(), 2)
    return result


def draw(results):
    with figure(OUT / "generalisation.png", 7, 4) as drawing:
        axes = drawing.subplots()
        for name, label, colour in (("own", "on its training patterns", GREY), ("test", "on test", BLUE)):
            returns = np.array([[seed[name] for seed in results[count]] for count in COUNTS])
            axes.plot(COUNTS, returns.mean(axis=1), color=colour, label=label)
            axes.plot(COUNTS, returns, "o", color=colour, markersize=4)
        axes.set(xscale="log", xlabel="patterns in training", ylabel="mean return, out of 120")
        axes.set_xticks(COUNTS, map(str, COUNTS))
        axes.set_title(f"apg on Freestyle after {STEPS / 1e6:g}M steps. Each dot is one of three seeds")
        axes.legend(loc="lower right")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    results = {count: [scores(Path(sys.argv[1]), count, seed) for seed in SEEDS] for count in COUNTS}
    (OUT / "generalisation.json").write_text(json.dumps(results, indent=1) + "\n", encoding="utf-8")
    draw(results)
