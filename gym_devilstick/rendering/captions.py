"""The words of a frame: the title, the command, the speed, a banner for the end of a run, and the row of numbers."""

from __future__ import annotations

from typing import NamedTuple

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.model.parameters import OMEGA, THETA
from gym_devilstick.model.trajectory import position_errors
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Colour
from gym_devilstick.rendering.palette import BACKGROUND, DARK, DROP, GREY, OFF_TARGET, PANEL, SUCCESS, TAIL
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.frame_rate import FPS
from gym_devilstick.utils.validation import Array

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


def draw_ending(canvas: Canvas, trajectory: Trajectory, time: float, *, in_words: bool) -> None:
    """If the run has ended by `time`, draw a banner that says how."""
    time_since_end = time - trajectory.times[-1]
    if time_since_end < 0:
        return
    if trajectory.stop is not None:
        _draw_banner(canvas, _describe_drop(trajectory.stop, in_words=in_words), DROP)
    elif trajectory.success is not None:
        _draw_banner(canvas, _verdict(trajectory), SUCCESS if trajectory.success else GREY)
    elif time_since_end > 2 / FPS:  # Other runs are still playing beside this one.
        _draw_banner(canvas, "run over, still up", GREY)


def _describe_drop(reason: str, *, in_words: bool) -> str:
    if in_words and reason in _DROPS_IN_WORDS:
        return _DROPS_IN_WORDS[reason]
    return f"dropped: {reason}" if len(reason) < 16 else "ended early"


def _verdict(trajectory: Trajectory) -> str:
    """Return the words for an episode that has reached its time limit."""
    commands = trajectory.commands
    if commands is None:
        return "success: on the orbit" if trajectory.success else "still up, but off the orbit"
    if (commands == commands[0]).all():
        # A command that was repeated looks like one that was never completed, but they are judged differently.
        return "success" if trajectory.success else "still up, but no success"
    # A routine is judged at the end of each command. So it may be a success, and yet end far from an orbit.
    return "success: every command" if trajectory.success else "still up, missed a command"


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


_SPIN_TOLERANCE = 0.05
"""The readout marks an ω that differs from its target by more than this fraction."""
_NEAR_TARGET = 0.1
"""Below this distance d, the stick is called "on target"."""


class _Column(NamedTuple):
    """One number of the readout."""

    label: str
    value: str
    colour: Colour = DARK


def draw_readout(
    canvas: Canvas,
    trajectory: Trajectory,
    orbit: Orbit | None,
    time: float,
    crossing_state: Array,
    step: int,
    first_step: int,
    *,
    in_words: bool,
) -> None:
    """Draw the row of numbers. `crossing_state` is the state in which the present flight ends.

    `in_words` is for a viewer who does not know the model: it has fewer numbers, and no symbols.
    """
    count = _Column("hits" if in_words else "step", str(first_step + step))
    clock = _Column("time (s)", f"{time:.2f}")
    spins = _spin_columns(orbit, crossing_state, "spin" if in_words else "ω")
    hit = [] if in_words else _hit_columns(trajectory, step)
    if in_words and trajectory.distances is not None:
        # Like the spins, it is for the present flight. The last flight may have had another command.
        distance = _error_column(float(trajectory.distances[step]))
    else:
        last_crossing = step if time >= trajectory.times[step] else step - 1
        distance = _distance_column(trajectory, last_crossing)
    columns = [count, clock, *spins, *hit, distance]

    canvas.fill_rectangle(0, LAYOUT_WIDTH, LAYOUT_WIDTH, 88, PANEL)
    column_width = (LAYOUT_WIDTH - 8) / len(columns)  # The last label is the longest, and needs a margin.
    for index, column in enumerate(columns):
        x = column_width * (index + 0.5)
        canvas.draw_text(column.label, x, 524, GREY, 12)
        canvas.draw_text(column.value, x, 544, column.colour, 18)


def _hit_columns(trajectory: Trajectory, step: int) -> list[_Column]:
    impulse = offset = "-"
    if step > 0:
        impulse = f"{trajectory.impulses[step - 1]:#.3g}"
        offset = f"{round(1e3 * trajectory.offsets[step - 1], 1) + 0:.1f}"  # Adding 0 turns −0.0 into 0.0.
    return [_Column("I (N·s)", impulse), _Column("r (mm)", offset)]


def _spin_columns(orbit: Orbit | None, crossing_state: Array, name: str) -> list[_Column]:
    """Return ω and its target. ω is constant in a flight, and the reward compares it at the end of the flight."""
    spin = crossing_state[OMEGA]
    if orbit is None:
        return [_Column(f"{name} (rad/s)", f"{spin:.2f}")]
    target_spin = orbit.target(crossing_state[THETA])[OMEGA]
    is_off_target = abs(spin - target_spin) > _SPIN_TOLERANCE * abs(target_spin)
    return [
        _Column(f"{name} (rad/s)", f"{spin:.2f}", OFF_TARGET if is_off_target else DARK),
        _Column(f"target {name}", f"{target_spin:.2f}"),
    ]


def _distance_column(trajectory: Trajectory, crossing: int) -> _Column:
    """Return the task's distance d or, without a task, how far the centre is from its place at this angle."""
    if trajectory.distances is None:
        return _Column("off target (m)", f"{position_errors(trajectory, trajectory.states[crossing]):.3f}")
    return _Column("to orbit", f"{trajectory.distances[crossing]:.3f}")


def _error_column(distance: float) -> _Column:
    """Return the task's distance d, and what the number means as it is written."""
    error = round(distance, 3)
    label = f"error {error:.3f}"
    if error < _NEAR_TARGET:
        return _Column(label, "on target", SUCCESS)
    return _Column(label, "off target", OFF_TARGET)
