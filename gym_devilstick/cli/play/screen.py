"""The window of `devilstick play`: it draws the frames, and handles the mouse and the keyboard."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model.dynamics import stack
from gym_devilstick.model.parameters import OMEGA
from gym_devilstick.rendering import FPS
from gym_devilstick.rendering.canvas import LAYOUT_WIDTH, Canvas, Frame, Palette, Window, fade, pygame, shorten
from gym_devilstick.rendering.scene import Preview, Scene
from gym_devilstick.utils.validation import Array

if TYPE_CHECKING:
    from gym_devilstick.cli.play import Match

ADVICE = (217, 119, 6)
"""The colour of the policy's choice and score."""
_BEST_REWARD = (12, 44, 110)

# The pad is a square on the panel. I grows from its bottom to its top, and r from its left to its right.
PAD_LEFT = 60
PAD_TOP = 108
PAD_SIZE = 280
_PAD_RIGHT = PAD_LEFT + PAD_SIZE
_PAD_BOTTOM = PAD_TOP + PAD_SIZE

_HELP = {
    "Goal": "Reach the blue target with the target spin. Each hit earns up to 1.",
    "Impulse I": "How hard you hit, across the stick. It changes the flight's path.",
    "Offset r": "How far toward the orange head you hit. It changes the spin.",
    "Mouse, arrows": "Choose I and r (Shift: finely). Dark blue is best, and red drops.",
    "Click, Space": "Hit.",
    "H,  A": "Show the policy's choice.  Let it take over, or take the stick back.",
    "R,  N,  Esc": "Play again.  Start a new episode.  Quit.",
}
# The direction in which each arrow key moves the choice (I, r), and how far, in normalised units.
_ARROW_KEYS = {pygame.K_UP: (1, 0), pygame.K_DOWN: (-1, 0), pygame.K_RIGHT: (0, 1), pygame.K_LEFT: (0, -1)}
_STEP = 0.02
_FINE_STEP = 0.002


def choice_at(x: Array | float, y: Array | float) -> Array:
    """Return the choice (I, r) at a pixel of the panel. On the pad, both are within ±1."""
    return stack(1 - 2 * (y - PAD_TOP) / PAD_SIZE, 2 * (x - PAD_LEFT) / PAD_SIZE - 1)


def draw_reward_map(match: Match) -> Frame:
    """Return the pad's background: blue for the reward that each choice would earn, or red if it drops the stick."""
    pixel_centres = np.arange(PAD_SIZE) + 0.5
    outcomes = match.predict_outcome(choice_at(PAD_LEFT + pixel_centres, PAD_TOP + pixel_centres[:, None]))
    rewards = outcomes.reward[..., None]
    colours = Palette.BACKGROUND + np.sqrt(rewards) * np.subtract(Palette.TRAIL, Palette.BACKGROUND)
    # The reward is flat near its maximum. A darker spot there shows the player where to click.
    colours += (rewards / max(rewards.max(), 1e-9)) ** 6 * (_BEST_REWARD - colours)
    return np.where(outcomes.failure[..., None], fade(Palette.DROP, 0.22), colours).astype(np.uint8)


class Screen:
    """Shows the stick on the left, and a panel on the right. `make_match` returns a new match for a seed."""

    def __init__(self, make_match: Callable[[int], Match], seed: int, policy_name: str) -> None:
        self._make_match = make_match
        self._policy_name = shorten(policy_name, 20)
        self._hint = False
        self._start_match(seed)
        self._scene = Scene(self.match.played.trajectory)
        names = self.match.task.command_names
        self._commands = names[:9] if len(names) > 1 else ()  # Each has a number key.

    def run(self) -> None:
        """Play until the window is closed."""
        with closing(Window(self._handle_event)) as window:
            pygame.key.set_repeat(300, 40)
            window.play(self._frames())

    def _start_match(self, seed: int) -> None:
        self.match = self._make_match(seed)
        self._time = 0.0
        self._autoplay = False
        self._reward_map: Frame | None = None

    @property
    def _flying(self) -> bool:
        """Whether the animation of the last flight is still running."""
        return bool(self._time < self.match.played.trajectory.times[-1])

    @property
    def _player_may_choose(self) -> bool:
        return not (self.match.over or self._flying or self._autoplay)

    def _hit(self) -> None:
        self.match.hit(by_policy=self._autoplay)
        self._reward_map = None

    def _handle_event(self, event: pygame.Event) -> None:
        if event.type == pygame.MOUSEMOTION:
            self._handle_mouse(*event.pos, clicked=False)
        elif event.type == pygame.MOUSEBUTTONDOWN and event.button == pygame.BUTTON_LEFT:
            self._handle_mouse(*event.pos, clicked=True)
        elif event.type == pygame.KEYDOWN:
            self._handle_key(event.key, shift=bool(event.mod & pygame.KMOD_SHIFT))

    def _handle_mouse(self, x: float, y: float, *, clicked: bool) -> None:
        choice = choice_at(x - LAYOUT_WIDTH, y)
        if np.abs(choice).max() > 1 or not self._player_may_choose:
            return
        self.match.choice = choice
        if clicked:
            self._hit()

    def _handle_key(self, key: int, *, shift: bool) -> None:
        if key in _ARROW_KEYS:
            step = _FINE_STEP if shift else _STEP
            self.match.choice = np.clip(self.match.choice + step * np.array(_ARROW_KEYS[key]), -1, 1)
        elif key in (pygame.K_SPACE, pygame.K_RETURN) and self._player_may_choose:
            self._hit()
        elif 0 <= key - pygame.K_1 < len(self._commands):
            self.match.give_command(key - pygame.K_1)
        elif key == pygame.K_h:
            self._hint = not self._hint
        elif key == pygame.K_a:
            self._autoplay = not self._autoplay
        elif key == pygame.K_r:
            self._start_match(self.match.seed)
        elif key == pygame.K_n:
            self._start_match(self.match.seed + 1)

    def _frames(self) -> Iterator[Frame]:
        while True:
            self._time += 1 / FPS
            if self._autoplay and not self._flying and not self.match.over:
                self._hit()
            # Time stands still at a crossing, until the next impulse.
            self._time = min(self._time, self.match.played.trajectory.times[-1])
            yield self._draw_frame()

    def _draw_frame(self) -> Frame:
        match = self.match
        choices = {ADVICE: match.advice} if self._hint else {}
        choices[Palette.ARROW] = match.choice
        preview = None
        if self._player_may_choose:
            preview = Preview(match.target, {colour: match.preview_flight(each) for colour, each in choices.items()})
        pose = None if self._flying or match.over else match.state
        title = f"seed {match.seed}"
        view = self._scene.draw(match.played.trajectory, self._time, title=title, pose=pose, preview=preview)

        panel = np.empty_like(view)
        canvas = Canvas(panel)
        self._draw_empty_panel(canvas)
        self._draw_scores(canvas)
        canvas.draw_text(self._status(), LAYOUT_WIDTH / 2, 76, Palette.DARK, 14)
        if self._player_may_choose:
            if self._reward_map is None:
                self._reward_map = draw_reward_map(match)
            panel[PAD_TOP:_PAD_BOTTOM, PAD_LEFT:_PAD_RIGHT] = self._reward_map
            for colour, (impulse, offset) in choices.items():
                centre = canvas.point_at(PAD_LEFT + (offset + 1) * PAD_SIZE / 2, PAD_TOP + (1 - impulse) * PAD_SIZE / 2)
                radius = 8 if colour == ADVICE else 5
                canvas.draw_dot(centre, Palette.BACKGROUND, radius + 2)
                canvas.draw_dot(centre, colour, radius)
        return np.hstack([view, panel])

    def _status(self) -> str:
        match = self.match
        if match.over:
            return "The episode is over."
        if not self._player_may_choose:
            return f"{self._policy_name} is playing." if self._autoplay else ""
        impulse, offset = match.inputs(match.choice)
        outcome = match.predict_outcome(match.choice)
        spins = f"spin {outcome.state[OMEGA]:.2f} (target {match.target[OMEGA]:.2f})"
        return f"I = {impulse:.3f} N·s,  r = {1e3 * offset:+.1f} mm:  {spins},  reward {outcome.reward:.2f}"

    def _draw_scores(self, canvas: Canvas) -> None:
        match = self.match
        player = f"you ({match.helped} by the policy)" if match.helped else "you"
        rival = self._policy_name if match.requested is None else f"{self._policy_name} (other commands)"
        columns = zip((140, 372), (player, rival), (Palette.ARROW, ADVICE), match.scores(), strict=True)
        for x, name, colour, score in columns:
            canvas.draw_text(name, x, 12, colour, 15)
            canvas.draw_text(f"{score:.2f}", x, 32, Palette.DARK, 30)

    def _draw_empty_panel(self, canvas: Canvas) -> None:
        """Draw the pad's axes, the help, and a routine's commands. The present one and a waiting one have colours."""
        canvas.fill_rectangle(0, 0, LAYOUT_WIDTH, 2 * LAYOUT_WIDTH, Palette.PANEL)
        canvas.fill_rectangle(PAD_LEFT - 1, PAD_TOP - 1, PAD_SIZE + 2, PAD_SIZE + 2, Palette.GREY)
        canvas.fill_rectangle(PAD_LEFT, PAD_TOP, PAD_SIZE, PAD_SIZE, Palette.BACKGROUND)
        impulses, offsets = self.match.inputs(np.array([[-1.0, -1.0], [1.0, 1.0]]))
        for share, text in ((0, f"{impulses[1]:.3g}"), (0.5, "I (N·s)"), (1, f"{impulses[0]:.3g}")):
            canvas.draw_text(text, PAD_LEFT - 8, PAD_TOP + share * (PAD_SIZE - 13), Palette.DARK, 13, align=1)
        for share, text in ((0, f"{1e3 * offsets[0]:.3g}"), (0.5, "r (mm)"), (1, f"{1e3 * offsets[1]:.3g}")):
            canvas.draw_text(text, PAD_LEFT + share * PAD_SIZE, _PAD_BOTTOM + 7, Palette.DARK, 13, align=share)

        for line, (term, explanation) in enumerate(_HELP.items()):
            canvas.draw_text(term, 104, 428 + 20 * line, Palette.DARK, 12, align=1)
            canvas.draw_text(explanation, 116, 428 + 20 * line, Palette.GREY, 12, align=0)
        colours = {self.match.requested: ADVICE, self.match.command: Palette.ARROW}
        for index, name in enumerate(self._commands):
            text = f"key {index + 1}:  {shorten(name, 18)}"
            canvas.draw_text(text, _PAD_RIGHT + 14, PAD_TOP + 20 * index, colours.get(index, Palette.GREY), 12, align=0)
