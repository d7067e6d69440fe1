"""Draw docs/patterns.png, the manual's picture of the built-in patterns: python scripts/draw_patterns.py"""

from pathlib import Path

import numpy as np

from gym_devilstick import model
from gym_devilstick.model.orbits import orbit_path
from gym_devilstick.model.patterns import built_in_patterns
from gym_devilstick.rendering.plot_style import BLUE, figure

INK, GREEN, ORANGE = "#212936", "#059669", "#f59e0b"
p = model.Parameters()


def draw_stick(axes, centre, angle):
    half = p.length / 2 * np.array([np.cos(angle), np.sin(angle)])
    axes.plot(*np.transpose([centre - half, centre + half]), color=INK, linewidth=3, solid_capstyle="round")
    axes.plot(*(centre + half), "o", color=ORANGE, markersize=6)


def draw(axes, orbit):
    path = orbit_path(orbit, 20)
    axes.plot(*path.T, color=BLUE, linewidth=1)
    for number, (state, impulse, offset) in enumerate(zip(orbit.states, orbit.impulses, orbit.offsets, strict=True)):
        centre, along = state[:2], np.array([np.cos(state[2]), np.sin(state[2])])
        draw_stick(axes, centre, state[2])
        contact = centre + offset * along
        push = np.sign(impulse) * (0.15 + 0.25 * abs(impulse)) * np.array([-along[1], along[0]])
        axes.annotate("", contact, contact - push, arrowprops={"arrowstyle": "-|>", "color": GREEN, "linewidth": 1.5})
        axes.text(*(contact - push - 0.1 * push / np.hypot(*push)), str(number + 1), ha="center", va="center")


def main():
    with figure(Path(__file__).parent.parent / "docs" / "patterns.png", 10, 6.2) as drawing:
        names = [["back-and-forth", "flip", "key"], ["propeller", "fast-propeller", "reverse-propeller"]]
        panels = drawing.subplot_mosaic(names, height_ratios=(1, 2))
        for name, arguments in built_in_patterns(p.gravity).items():
            orbit = model.orbit_through(p, **arguments)
            draw(panels[name], orbit)
            half_height = 1.65 if len(orbit) > 2 else 0.65
            panels[name].set(aspect="equal", xlim=(-1.55, 1.55), ylim=(-half_height, half_height))
            panels[name].set_title(f"{name}\n{orbit.flight_times.sum():.2f} s for a cycle")
        key = panels["key"]
        key.plot([], [], color=INK, linewidth=3, label="the stick at a hit")
        key.plot([], [], "o", color=ORANGE, label="its head")
        key.plot([], [], color=GREEN, label="the impulse, with its number")
        key.plot([], [], color=BLUE, linewidth=1, label="the path of its centre, in metres")
        key.legend(loc="center")
        key.axis("off")


if __name__ == "__main__":
    main()
