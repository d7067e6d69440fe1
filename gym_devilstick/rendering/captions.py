"""The words in the corners of the view: the title, the command, the speed, and a banner that says how a run ended."""

from __future__ import annotations

from gym_devilstick.model import Trajectory
from gym_devilstick.rendering.canvas import Canvas, Colour
from gym_devilstick.rendering.palette import BACKGROUND, DARK, DROP, GREY, SUCCESS, TAIL
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.frame_rate import FPS

_RESULT_SECONDS = 1.0
"""How long before the end of an episode its result appears. A banner on the last frame alone could not be read."""
_MAX_TITLE_LENGTH = 44
_MAX_TITLE_LENGTH_BESIDE_SPEED = 30
_MAX_COMMAND_LENGTH = 24
_DROPS_IN_WORDS = {
    "stalled": "lost: it spins too slowly",
    "overspun": "lost: it spins too fast",
    "out of reach": "lost: it is out of reach",
}


def shorten(text: str, max_length: int) -> str:
    """Return the text, or only its end if it is too long. The end of a path says the most."""
    if len(text) <= max_length:
        return text
    return "..." + text[-(max_length - 3) :]


def _draw_banner(canvas: Canvas, text: str, colour: Colour) -> None:
    canvas.fill_rectangle(288, 478, 210, 26, colour)
    canvas.draw_text(text, 393, 484, BACKGROUND, 14)


def draw_drop(canvas: Canvas, trajectory: Trajectory, *, in_words: bool) -> None:
    """Draw a banner that says why the run ended early."""
    reason = str(trajectory.stop)
    if in_words and reason in _DROPS_IN_WORDS:
        _draw_banner(canvas, _DROPS_IN_WORDS[reason], DROP)
    else:
        _draw_banner(canvas, f"dropped: {reason}" if len(reason) < 16 else "ended early", DROP)


def draw_result(canvas: Canvas, trajectory: Trajectory, time: float) -> None:
    """Near or after the end of a run without a drop, draw a banner that says how it ended."""
    time_left = trajectory.times[-1] - time
    if trajectory.success is None:
        if time_left < -2 / FPS:  # Other runs are still playing beside this one.
            _draw_banner(canvas, "run over, still up", GREY)
    elif time_left < min(_RESULT_SECONDS, trajectory.duration / 4):
        # A routine is judged at the end of each command. So it may be a success, and yet end far from an orbit.
        is_routine = trajectory.commands is not None
        if trajectory.success:
            _draw_banner(canvas, "success: every command" if is_routine else "success: on the orbit", SUCCESS)
        else:
            _draw_banner(canvas, "still up, missed a command" if is_routine else "still up, but off the orbit", GREY)


def draw_captions(canvas: Canvas, title: str, command: str | None, speed: float) -> None:
    """Write the title and the command in the top left corner. In the top right one, say if time is not real time."""
    if title:
        max_length = _MAX_TITLE_LENGTH if speed == 1 else _MAX_TITLE_LENGTH_BESIDE_SPEED
        canvas.draw_text(shorten(title, max_length), 14, 12, DARK, 18, align=0)
    if command is not None:
        top = 44 if title else 12
        canvas.draw_text("commanded trick:", 14, top, GREY, 12, align=0)
        canvas.draw_text(shorten(printable(command), _MAX_COMMAND_LENGTH), 14, top + 14, TAIL, 26, align=0)
    if speed != 1:
        kind = "slow motion" if speed < 1 else "fast motion"
        canvas.draw_text(f"{kind} ×{speed:g}", 498, 14, GREY, 15, align=1)
