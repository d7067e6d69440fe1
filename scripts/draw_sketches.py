"""Draw docs/sketches.png, three sketches beside their patterns: python scripts/draw_sketches.py"""

from pathlib import Path

import numpy as np
from draw_patterns import draw, draw_stick

from gym_devilstick import model
from gym_devilstick.rendering.plot_style import GREY, figure

STICK = model.Parameters()
SKETCHES = {
    "the example above": ([0, 60, -60, 0], [[0, -0.2], [0.35, 0.1], [-0.3, 0.15]]),
    "a figure of eight": ([20, 70, -20, -70, 20], [[0.3, -0.25], [0.6, 0.2], [-0.25, -0.2], [-0.55, 0.25]]),
    "a double flip": ([40, 680, 1480], [[0.35, 0.05], [-0.3, -0.05]]),
}

with figure(Path(__file__).parent.parent / "docs" / "sketches.png", 10.5, 6.2) as drawing:
    panels = drawing.subplots(2, len(SKETCHES), sharex=True, sharey=True)
    for (top, bottom), (name, (degrees, points)) in zip(panels.T, SKETCHES.items(), strict=True):
        angles, sketch = np.radians(degrees), np.array(points)
        top.plot(*np.vstack([sketch, sketch[:1]]).T, ":", color=GREY)
        for number, (point, angle) in enumerate(zip(sketch, angles, strict=False), start=1):
            draw_stick(top, point, angle)
            below = np.sign(np.cos(angle)) * np.array([np.sin(angle), -np.cos(angle)])
            top.text(*(point + 0.12 * below), str(number), ha="center", va="center")
        listed = ", ".join(f"{each}°" for each in degrees).replace("-", "−")
        top.set_title(f"Sketch: {name}\nangles {listed}", fontsize=10)

        orbit = model.orbit_through(STICK, **model.fit_pattern(STICK, angles, sketch))
        draw(bottom, orbit)
        bottom.plot(*sketch.T, "x", color="red", markersize=7)
        times = ", ".join(f"{time:.2f}" for time in orbit.flight_times)
        bottom.set_title(f"Its pattern (× marks the sketch)\nflights of {times} s", fontsize=10)
        for axes in (top, bottom):
            axes.set(aspect="equal", xlim=(-1.05, 1.05), ylim=(-0.8, 0.6))
    drawing.supxlabel("positions in m", fontsize=10)
