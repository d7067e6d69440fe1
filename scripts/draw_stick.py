"""Draw docs/stick.png, the manual's picture of the symbols: python scripts/draw_stick.py"""

import cmath
from pathlib import Path

import numpy as np
from matplotlib.patches import Arc, Circle

from gym_devilstick import model
from gym_devilstick.rendering.plot_style import BLUE, GREY, figure

INK, GREEN, ORANGE = "#212936", "#059669", "#f59e0b"
p = model.Parameters(length=0.8, inertia=0.1 * 0.25 / 12)  # a longer stick than the task's leaves room for labels
orbit = model.periodic_orbit(p)
flight = model.simulate(p, orbit.states[1], 1)
(h, t), (later, turned) = ((complex(*state[:2]), cmath.rect(1, state[2])) for state in flight.states)

with figure(Path(__file__).parent.parent / "docs" / "stick.png", 6.4, 5.4) as drawing:
    axes = drawing.subplots()
    axes.set(aspect="equal", xlim=(-1.45, 2.0), ylim=(-1.35, 1.45))
    axes.axis("off")

    def xy(point):
        return point.real, point.imag

    def line(start, end, colour, width=1.0, style="-"):
        axes.plot(*xy(np.array([start, end])), style, color=colour, linewidth=width, solid_capstyle="round")

    def label(text, at, colour=INK, align="center"):
        axes.text(*xy(at), text, color=colour, ha=align, va="center", fontsize=12)

    def arrow(start, end, colour, width=1.2, **style):
        look = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0, **style}
        axes.annotate("", xy(end), xy(start), arrowprops=look)

    def stick(centre, along, colour, head):
        line(centre - along * p.length / 2, centre + along * p.length / 2, colour, 5)
        axes.plot(*xy(centre + along * p.length / 2), "o", color=head, markersize=9)
        axes.plot(*xy(centre), "o", color="white", markersize=3)

    axes.add_patch(Circle((0, 0), p.radius, fill=False, color=GREY, linestyle="--"))
    for state in orbit.states[[0, 3, 4, 5]]:
        stick(complex(*state[:2]), cmath.rect(1, state[2]), "#dde2e9", "#dde2e9")
    arrow(0, cmath.rect(1, 3.14), GREY), label("R", -0.5 + 0.09j, GREY)
    arrow(0, h, INK), label("h", 0.38 - 0.33j)
    axes.plot(0, 0, "o", color=INK, markersize=3)

    axes.plot(*flight.at(np.linspace(0, flight.duration, 30))[:, :2].T, ":", color=BLUE, linewidth=2)
    stick(later, turned, BLUE, BLUE), label("after a free flight,\nturned by Δθ*", later + 0.15 + 0.2j, BLUE, "left")
    stick(h, t, INK, ORANGE)

    line(h, h + 0.62, GREY, 0.8)
    axes.add_patch(Arc(xy(h), 1.1, 1.1, theta2=np.degrees(cmath.phase(t)), color=INK, linewidth=0.8))
    label("θ", h + cmath.rect(0.64, 0.6))
    contact, normal = h - 0.27 * t, 1j * t
    (
        arrow(contact - 0.55 * normal, contact - 0.03 * normal, GREEN, 3),
        label("impulse I", contact - 0.62 * normal, GREEN, "left"),
    )
    (
        arrow(h - 0.13 * normal, contact - 0.13 * normal, GREEN, 1, arrowstyle="<->"),
        label("r < 0", h - 0.1 * t - 0.32 * normal, GREEN),
    )
    velocity = complex(*flight.states[0, 3:5])
    arrow(h, h + 0.9 * velocity / abs(velocity), BLUE), label("v", h + 0.98 * velocity / abs(velocity), BLUE)
    arrow(h + cmath.rect(0.5, 1.3), h + cmath.rect(0.5, 2.1), INK, connectionstyle="arc3,rad=0.25")
    label("ω", h + cmath.rect(0.6, 1.95))
    arrow(-1.3 + 1.35j, -1.3 + 0.95j, INK), label("g", -1.2 + 1.15j)
