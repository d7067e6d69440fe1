"""The row of numbers at the bottom of a frame."""

from __future__ import annotations

from typing import NamedTuple

from gym_devilstick.model import Orbit, Trajectory
from gym_devilstick.model.parameters import OMEGA, THETA
from gym_devilstick.model.trajectory import position_errors
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Colour
from gym_devilstick.rendering.palette import DARK, GREY, OFF_TARGET, PANEL, SUCCESS
from gym_devilstick.utils.validation import Array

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
    last_crossing = step if time >= trajectory.times[step] else step - 1
    count = _Column("hits" if in_words else "step", str(first_step + step))
    clock = _Column("time (s)", f"{time:.2f}")
    spins = _spin_columns(orbit, crossing_state, "spin" if in_words else "ω")
    distance = _distance_column(trajectory, last_crossing, in_words, spin_is_off=spins[0].colour == OFF_TARGET)
    hit = [] if in_words else _hit_columns(trajectory, step)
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


def _distance_column(trajectory: Trajectory, crossing: int, in_words: bool, *, spin_is_off: bool) -> _Column:
    """Return the task's distance d or, without a task, how far the centre is from its place at this angle."""
    if trajectory.distances is None:
        return _Column("off target (m)", f"{position_errors(trajectory, trajectory.states[crossing]):.3f}")
    distance = trajectory.distances[crossing]
    if not in_words:
        return _Column("to orbit", f"{distance:.3f}")
    label = f"error {distance:.3f}"
    if distance < _NEAR_TARGET and not spin_is_off:  # after a new command, d is still that of the old pattern
        return _Column(label, "on target", SUCCESS)
    return _Column(label, "off target", OFF_TARGET)
