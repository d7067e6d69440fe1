"""Draw docs/contact.png, the manual's picture of one hit: python scripts/draw_contact.py"""

from pathlib import Path

import numpy as np
from matplotlib.patches import Circle

from gym_devilstick.rendering.plot_style import BLUE, GREY, RED, figure

OUT = Path(__file__).parent.parent / "docs" / "contact.png"
INK = "#212936"
GREEN = "#059669"
WOOD = "#c98a4b"
STICK = "#dde2e9"

# The drawing is not to scale. The stick lies along x, and its centre is at the origin.
STICK_RADIUS = 0.2
HAND_RADIUS = 0.2
OFFSET = 0.75
TOUCHING = -STICK_RADIUS - HAND_RADIUS


def draw_arrow(axes, start, end, colour, style="-|>", curvature=0.0):
    look = {"arrowstyle": style, "connectionstyle": f"arc3,rad={curvature}", "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops={"color": colour, "linewidth": 1.8, **look})


def write(axes, x, y, text, colour=INK, align="center"):
    axes.text(x, y, text, color=colour, ha=align, va="center", fontsize=10.5)


def draw_stick(axes, height=0.0, angle=0.0):
    along = np.array([np.cos(angle), np.sin(angle)])
    across = np.array([-along[1], along[0]])
    corners = [
        [0, height] + 1.7 * end * along + STICK_RADIUS * side * across
        for end, side in ((-1, -1), (1, -1), (1, 1), (-1, 1))
    ]
    axes.fill(*np.transpose(corners), facecolor=STICK, edgecolor=INK)
    axes.plot(0, height, "o", color=INK, markersize=4)


def draw_hand(axes, x, y):
    axes.add_patch(Circle((x, y), HAND_RADIUS, facecolor=WOOD, edgecolor=INK, zorder=2))


def draw_placing(axes):
    axes.set_title("1. The hand stick is placed and aimed")
    draw_stick(axes)
    draw_hand(axes, OFFSET, TOUCHING)
    draw_arrow(axes, (0, 0.42), (OFFSET, 0.42), INK, "<->")
    write(axes, OFFSET / 2, 0.6, "offset r")
    draw_arrow(axes, (-1.5, 0.42), (-0.6, 0.42), BLUE)
    write(axes, -1.05, 0.8, "speed u along\nthe stick", BLUE)
    draw_arrow(axes, (OFFSET, -1.35), (OFFSET, TOUCHING - HAND_RADIUS), GREEN)
    write(axes, OFFSET, -1.52, "closing speed, chosen for I", GREEN)
    draw_arrow(axes, (OFFSET + HAND_RADIUS, TOUCHING), (OFFSET + 0.92, TOUCHING), BLUE)
    write(axes, OFFSET + 0.7, TOUCHING - 0.25, "(1 − lag)·u", BLUE)
    write(axes, OFFSET - 0.3, TOUCHING - 0.18, "hand stick,\nseen end on", align="right")


def draw_collision(axes):
    axes.set_title("2. MuJoCo simulates the collision")
    draw_stick(axes)
    draw_hand(axes, OFFSET, TOUCHING + 0.08)
    draw_arrow(axes, (OFFSET, -0.12), (OFFSET, 0.9), GREEN)
    write(axes, OFFSET - 0.1, 1.2, "normal force:\na damped spring", GREEN)
    draw_arrow(axes, (OFFSET, -0.12), (OFFSET - 0.6, -0.12), RED)
    write(axes, OFFSET - 0.3, -0.42, "Coulomb friction", RED, "right")
    write(axes, 0, -1.25, "The force lasts contact_time.\nThe stick turns and slips meanwhile.", GREY)


def draw_flight(axes):
    axes.set_title("3. The stick flies freely")
    draw_stick(axes, height=0.35, angle=0.25)
    draw_hand(axes, OFFSET, TOUCHING - 0.1)
    draw_arrow(axes, (0, 0.35), (0.35, 1.3), BLUE)
    write(axes, 0.5, 1.35, "v", BLUE)
    draw_arrow(axes, (-0.9, 0.85), (-1.5, 0.4), INK, curvature=0.3)
    write(axes, -1.4, 0.88, "ω")
    write(axes, 0, -1.25, "The hand is taken away.\nThe flight is in closed form.", GREY)


def main():
    with figure(OUT, 10.5, 3.3) as drawing:
        for axes, draw in zip(drawing.subplots(1, 3), (draw_placing, draw_collision, draw_flight), strict=True):
            axes.set(aspect="equal", xlim=(-1.9, 2.0), ylim=(-1.7, 1.55))
            axes.axis("off")
            draw(axes)


if __name__ == "__main__":
    main()
