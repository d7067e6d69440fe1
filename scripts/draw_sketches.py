"""Draw docs/sketches.png, three sketches above their patterns: python scripts/draw_sketches.py"""

from pathlib import Path

import numpy as np
from draw_patterns import draw

from gym_devilstick import model
from gym_devilstick.rendering.plot_style import GREY, figure

STICK = model.Parameters()
SKETCHES = {
    "the example above": [[0, -0.2], [0.35, 0.1], [-0.3, 0.15]],
    "a figure of eight": [[0.3, -0.2], [0.55, 0.2], [-0.3, -0.2], [-0.55, 0.2]],
    "two points": [[0.4, 0.15], [-0.35, -0.15]],
}

with figure(Path(__file__).parent.parent / "docs" / "sketches.png", 10.5, 5.8) as drawing:
    panels = drawing.subplots(2, len(SKETCHES), sharex=True, sharey=True)
    for (top, bottom), (name, points) in zip(panels.T, SKETCHES.items(), strict=True):
        sketch = np.array(points)
        top.plot(*np.vstack([sketch, sketch[:1]]).T, "o:", color=GREY)
        for number, point in enumerate(sketch, start=1):
            top.text(point[0], point[1] + np.copysign(0.1, point[1]), str(number), ha="center", va="center")
        top.set_title(f"Sketch: {name}", fontsize=10)

        orbit = model.orbit_through(STICK, **model.fit_pattern(STICK, positions=sketch))
        draw(bottom, orbit)
        times = ", ".join(f"{time:.2f}" for time in orbit.flight_times)
        bottom.set_title(f"Its pattern: flights of {times} s", fontsize=10)
        for axes in (top, bottom):
            axes.set(aspect="equal", xlim=(-0.95, 0.95), ylim=(-0.65, 0.65))
    drawing.supxlabel("positions in m", fontsize=10)
