"""Draw docs/demo.gif, the README's picture: python scripts/draw_demo.py [POLICY]

It joins three episodes, and each frame names its policy and its task. First, the paper's controller juggles the paper's
propeller. Then POLICY juggles two classic tricks that are not in its training set, and the README's sketch.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from gym_devilstick import model, rollout
from gym_devilstick.mdp.patterns import SETS_FOLDER
from gym_devilstick.rendering import FPS
from gym_devilstick.rendering.canvas import Frame
from gym_devilstick.rendering.video import _Film, encode_gif

PATH = Path(__file__).parent.parent / "docs" / "demo.gif"
WIDTH = 384
MAX_BYTES = 2_500_000
CLASSIC_TRICKS = ("large eight", "medium flip")
HITS_PER_TRICK = 8


def propeller() -> model.Trajectory:
    return rollout("icpm", "propeller", seed=0, env_kwargs={"start_spread": 0, "max_episode_steps": 12})


def classic_tricks() -> list[dict[str, object]]:
    by_name = {trick["name"]: trick for trick in json.loads((SETS_FOLDER / "classic.json").read_bytes())}
    return [by_name[name] for name in CLASSIC_TRICKS]


def sketch() -> dict[str, object]:
    trick = model.fit_pattern(model.Parameters(), positions=[[0, -0.2], [0.35, 0.1], [-0.3, 0.15]])
    return trick | {"name": "a new sketch"}


def freestyle(policy: str, tricks: list[dict[str, object]]) -> model.Trajectory:
    arguments = {
        "patterns": tricks,
        "sequence": list(range(len(tricks))),
        "hits_per_command": HITS_PER_TRICK,
        "max_episode_steps": HITS_PER_TRICK * len(tricks),
        "start_spread": 0,
    }
    return rollout(policy, "freestyle", seed=0, env_kwargs=arguments)


def clip(title: str, episode: model.Trajectory) -> _Film:
    """Return a film without the closing banner, which would only flash."""
    if not episode.success:
        raise SystemExit(f"The episode of {title} is no success: {episode!r}")
    return _Film({title: replace(episode, success=None)}, WIDTH)


def at_half_rate(film: _Film) -> Iterator[Frame]:
    """Yield every second frame twice, which halves its share of the file."""
    for time in np.arange(0, film.duration, 2 / FPS):
        yield from [film.frame(time)] * 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", nargs="?", default="apg", help="for Freestyle: a name, or the folder of a run")
    policy = parser.parse_args().policy

    first = clip("icpm on the paper's propeller", propeller())
    title = f"{Path(policy).name} on Freestyle"
    later = [clip(title, freestyle(policy, tricks)) for tricks in (classic_tricks(), [sketch()])]
    frames = chain(first.frames(FPS), *map(at_half_rate, later))
    sample = chain.from_iterable(film.sample() for film in (first, *later))
    encode_gif(frames, sample, PATH)

    size = PATH.stat().st_size
    print(f"Wrote {PATH}: {size / 1e6:.2f} MB")
    if size > MAX_BYTES:
        raise SystemExit("That is too large for the README. Show fewer hits.")


if __name__ == "__main__":
    main()
