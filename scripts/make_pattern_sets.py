"""Make Freestyle's sets of patterns in a folder: python scripts/make_pattern_sets.py FOLDER [SET ...]

This records how the sets in gym_devilstick/mdp/pattern_sets were made. Those never change, since scores depend on them.
"""

import json
import math
import sys
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gym_devilstick import model
from gym_devilstick.model.patterns import angle_between, close_cycle, timed_orbit, why_not_juggled

STICK = model.Parameters()
FIRST_ANGLE = math.radians(60)


class Limits(NamedTuple):
    """What every hit of a random pattern must keep to."""

    reach: float
    impulses: tuple[float, float]
    offset: float
    spins: tuple[float, float]
    only_upwards: bool


GENTLE = Limits(reach=0.6, impulses=(0.15, 0.8), offset=0.12, spins=(3, 16), only_upwards=True)
WIDE = Limits(reach=0.7, impulses=(0.08, 1.0), offset=0.19, spins=(2.5, 22), only_upwards=False)


def keeps_to(orbit, limits):
    angles = orbit.states[:, 2]
    impulses = np.abs(orbit.impulses)
    spins = np.abs(orbit.states[:, 5])
    gaps = angle_between(angles[:, None], angles)[np.triu_indices(len(orbit), 1)]
    return (
        np.linalg.norm(orbit.states[:, :2], axis=1).max() <= limits.reach
        and (not limits.only_upwards or (orbit.impulses * np.cos(angles) > 0).all())
        and limits.impulses[0] <= impulses.min() <= impulses.max() <= limits.impulses[1]
        and np.abs(orbit.offsets).max() < limits.offset
        and limits.spins[0] <= spins.min() <= spins.max() <= limits.spins[1]
        and gaps.min() > 0.1
        and why_not_juggled(orbit) is None
    )


def draw(generator, sketcher, hits, limits):
    """Close random sketches, until one keeps to the limits."""
    while True:
        turns, times, sketch = sketcher(generator, hits)
        angles = FIRST_ANGLE + np.cumsum([0, *turns])
        points = close_cycle(STICK.gravity, angles, sketch, times)
        points -= points.mean(axis=0)
        if keeps_to(timed_orbit(STICK, angles, points, times), limits):
            return {"angles": angles.tolist(), "positions": points.tolist(), "flight_times": times.tolist()}


def random_turns(generator, hits, smallest, largest):
    """The last turn brings the stick back to its first angle, in either direction."""
    turns = generator.uniform(smallest, largest, hits - 1) * generator.choice([-1, 1], hits - 1)
    return np.append(turns, -turns.sum() % math.tau - generator.choice([0, math.tau]))


def random_points(generator, hits):
    return generator.uniform(-1, 1, (hits, 2)) * (0.4, 0.2)


def gentle(generator, hits):
    return random_turns(generator, hits, 0.8, 5.5), generator.uniform(0.2, 0.5, hits), random_points(generator, hits)


def free(generator, hits):
    turns = random_turns(generator, hits, 0.4, 5.5)
    times = np.clip(np.abs(turns) / generator.uniform(2.5, 14, hits), 0.14, 0.6)
    return turns, times, random_points(generator, hits) * (1, 1.5)


def flips(generator, hits):
    """Every flight turns the stick by about half a turn or more. Half of these keep one direction."""
    signs = generator.choice([-1, 1], hits) if generator.random() < 0.8 else np.full(hits, generator.choice([-1, 1]))
    while True:
        turns = generator.uniform(3, 8.5, hits) * signs
        turns[-1] -= math.remainder(turns.sum(), math.tau)
        if 3 <= turns[-1] * signs[-1] <= 8.5:
            return turns, generator.uniform(0.14, 0.6, hits), random_points(generator, hits)


def one_way(generator, hits):
    """The stick spins steadily. Most go once round a loop in each turn of the stick, as a propeller does."""
    is_propeller = generator.random() < 0.6
    whole_turns = 1 if is_propeller else generator.integers(1, hits // 2 + 2)
    shares = generator.uniform(generator.uniform(0.3, 1), 1, hits)
    turns = generator.choice([-1, 1]) * whole_turns * math.tau * shares / shares.sum()
    shortest = generator.uniform(0.14, 0.35)
    times = np.minimum(shortest * shares / shares.min() * generator.uniform(1, 1.3, hits), 0.6)
    sketch = random_points(generator, hits)
    if is_propeller:
        angles = FIRST_ANGLE + np.cumsum([0, *turns[:-1]])
        radius = generator.uniform(0.15, 0.65) * generator.choice([-1, 1], p=[0.3, 0.7])
        sketch = radius * np.column_stack([np.sin(angles), -np.cos(angles)]) + 0.2 * sketch
    return turns, times, sketch


def random_set(seed, *parts):
    """Each part is a number of patterns, their sketcher, the numbers of hits that are used in turn, and the limits."""
    generator = np.random.default_rng(seed)
    return [
        draw(generator, sketcher, hits, limits)
        for count, sketcher, hit_counts, limits in parts
        for hits in islice(cycle(hit_counts), count)
    ]


def trick(name, degrees, sketch, times):
    angles, times = np.radians(degrees), np.broadcast_to(times, len(sketch))
    points = close_cycle(STICK.gravity, angles, np.array(sketch, float), times)
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    assert why_not_juggled(timed_orbit(STICK, angles, points, times)) is None, name
    return {"name": name, "angles": angles.tolist(), "positions": points.tolist(), "flight_times": times.tolist()}


def two_hits(name, degrees, **times_of_sizes):
    """The flight time fixes the size."""
    return [trick(f"{size} {name}", degrees, np.zeros((2, 2)), time) for size, time in times_of_sizes.items()]


def propeller(size, hits, radius, time, direction=1):
    degrees = 60 + direction * np.linspace(0, 360, hits + 1)
    angles = np.radians(degrees)
    sketch = radius * np.column_stack([np.sin(angles[:-1]), -np.cos(angles[:-1])])
    return trick(f"{size} propeller of {hits} hits", degrees, sketch, time)


def classic():
    triangle = np.array([[0, -0.2], [0.35, 0.15], [-0.35, 0.15]])
    eight = np.array([[0.2, -0.12], [0.4, 0.12], [-0.2, -0.12], [-0.4, 0.12]])
    return [
        *two_hits("idle", [60, 120, 60], small=0.2, medium=0.26, large=0.33),
        *two_hits("rocking idle", [60, -60, 60], small=0.22, large=0.33),
        *two_hits("flip", [60, 300, 60], small=0.26, medium=0.32, large=0.38),
        *two_hits("double flip", [60, 480, 60], small=0.35, large=0.4),
        trick("small rolling flip", [60, 300, 420], np.zeros((2, 2)), [0.32, 0.2]),
        trick("large rolling flip", [60, 480, 780], np.zeros((2, 2)), [0.42, 0.32]),
        propeller("small", 3, 0.3, 0.18),
        propeller("large", 3, 0.45, 0.22),
        propeller("small", 4, 0.35, 0.15),
        propeller("large", 4, 0.5, 0.18),
        propeller("small", 5, 0.45, 0.145),
        propeller("large", 5, 0.6, 0.16),
        propeller("small", 6, 0.5, 0.14),
        propeller("large", 6, 0.65, 0.145),
        propeller("reverse", 3, 0.4, 0.2, direction=-1),
        propeller("reverse", 6, 0.6, 0.14, direction=-1),
        trick("small triangle", [0, 60, -60, 0], 0.7 * triangle, [0.2, 0.25, 0.2]),
        trick("large triangle", [0, 60, -60, 0], 1.3 * triangle, [0.27, 0.34, 0.27]),
        trick("small eight", [10, 60, -10, -60, 10], eight, [0.28, 0.31, 0.28, 0.31]),
        trick("large eight", [10, 60, -10, -60, 10], 1.4 * eight, [0.33, 0.37, 0.33, 0.37]),
    ]


SETS = {
    "train": lambda: random_set(1, (1000, gentle, (2, 3, 4), GENTLE)),
    "test": lambda: random_set(2, (100, gentle, (2, 3, 4), GENTLE)),
    "long": lambda: random_set(3, (50, gentle, (5, 6), GENTLE)),
    "wide": lambda: random_set(
        4,
        (1200, gentle, (2, 3, 4, 2, 3, 4, 3, 4, 5), GENTLE),
        (900, flips, (2, 3), WIDE),
        (600, one_way, (3, 4, 5, 6, 3, 4, 5, 6, 7, 8), WIDE),
        (300, free, (2, 3, 4, 2, 5, 6, 7, 8), WIDE),
    ),
    "classic": classic,
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-") or not set(sys.argv[2:]) <= set(SETS):
        sys.exit(__doc__)
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or SETS:
        lines = map(json.dumps, SETS[name]())
        (folder / f"{name}.json").write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8")
