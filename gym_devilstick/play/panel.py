"""The side of the window: the scores, the pad on which I and r are chosen, and the keys."""

from __future__ import annotations

import numpy as np

from gym_devilstick.model.dynamics import stack
from gym_devilstick.play.match import Match
from gym_devilstick.rendering.canvas import Canvas, Colour, Frame, blend
from gym_devilstick.rendering.scene import ARROW, BACKGROUND, DARK, DROP, GREY, PANEL, TRAIL
from gym_devilstick.utils.validation import Array

WIDTH, HEIGHT = 512, 576
ADVICE = (217, 119, 6)
_LEFT, _TOP, _SIDE = 150, 116, 280
_KEYS = (
    ("mouse, or arrows", "choose I and r (Shift: finely)"),
    ("click, or Space", "strike"),
    ("H,  A", "show the policy's choice,  let it take over"),
    ("R,  N,  Esc", "again,  a new episode,  quit"),
)


def choice_at(x: float, y: float) -> Array | None:
    """Return the choice at a pixel of the panel, if that is on the pad."""
    choice = np.array([1 - 2 * (y - _TOP) / _SIDE, 2 * (x - _LEFT) / _SIDE - 1])
    return choice if np.abs(choice).max() <= 1 else None


def draw_reward_map(match: Match) -> Frame:
    """Return the pad's background: the reward that each choice would earn, or red for a drop."""
    steps = (np.arange(_SIDE) + 0.5) * 2 / _SIDE - 1
    _, _, rewards, failures = match.predict_outcome(stack(-steps[:, None], steps))
    earned = BACKGROUND + np.sqrt(rewards)[..., None] * np.subtract(TRAIL, BACKGROUND)
    return np.where(failures[..., None], blend(DROP, BACKGROUND, 0.22), earned).astype(np.uint8)


def _draw_marker(canvas: Canvas, choice: Array, colour: Colour, radius: float) -> None:
    x, y = _LEFT + (choice[1] + 1) * _SIDE / 2, _TOP + (1 - choice[0]) * _SIDE / 2
    for shade, size in ((BACKGROUND, radius + 2), (colour, radius)):
        canvas.draw_dot(complex(x - WIDTH / 2, WIDTH / 2 - y), shade, size)


def draw_panel(match: Match, pad: Frame | None, name: str, *, hint: bool, automatic: bool) -> Frame:
    """`pad` is None while no choice is to be made."""
    frame = np.empty((HEIGHT, WIDTH, 3), np.uint8)
    canvas, name = Canvas(frame, WIDTH / 2), name if len(name) <= 20 else "..." + name[-17:]
    canvas.fill_rectangle(0, 0, WIDTH, HEIGHT, PANEL)
    you = f"you ({match.helped} by the policy)" if match.helped else "you"
    for x, label, score, colour in zip((140, 372), (you, name), match.scores(), (ARROW, ADVICE), strict=True):
        canvas.draw_text(label, x, 14, colour, 15)
        canvas.draw_text(f"{score:.2f}", x, 36, DARK, 30)

    (low, high), (_, reach) = match.inputs(np.array([[-1.0, -1.0], [1.0, 1.0]]))
    canvas.fill_rectangle(_LEFT - 1, _TOP - 1, _SIDE + 2, _SIDE + 2, GREY)
    frame[_TOP : _TOP + _SIDE, _LEFT : _LEFT + _SIDE] = BACKGROUND if pad is None else pad
    for text, y in ((f"{high:.3g}", _TOP), ("I (N·s)", _TOP + _SIDE / 2 - 7), (f"{low:.3g}", _TOP + _SIDE - 13)):
        canvas.draw_text(text, _LEFT - 8, y, DARK, 13, align=1)
    for text, share in ((f"{-1e3 * reach:.3g}", 0), ("r (mm)", 0.5), (f"{1e3 * reach:.3g}", 1)):
        canvas.draw_text(text, _LEFT + share * _SIDE, _TOP + _SIDE + 7, DARK, 13, align=share)
    canvas.draw_text("blue: reward for this flight     red: dropped", _LEFT + _SIDE / 2, _TOP + _SIDE + 30, GREY, 12)

    status = f"{name} is playing. A takes it back" if automatic else ""
    if pad is not None:
        (impulse, offset), earned = match.inputs(match.choice), match.predict_outcome(match.choice)[2]
        status = f"I = {impulse:.3f} N·s     r = {1e3 * offset:+.1f} mm     reward {earned:.2f}"
        if hint:
            _draw_marker(canvas, match.advice, ADVICE, 8)
        _draw_marker(canvas, match.choice, ARROW, 5)
    canvas.draw_text("The episode is over. R plays it again" if match.over else status, _LEFT + _SIDE / 2, 88, DARK, 14)
    for line, (keys, effect) in enumerate(_KEYS):
        canvas.draw_text(keys, _LEFT + 10, 470 + 24 * line, DARK, 13, align=1)
        canvas.draw_text(effect, _LEFT + 26, 470 + 24 * line, GREY, 13, align=0)
    return frame
