"""The window of `devilstick play`: it draws the frames, and handles the mouse and the keyboard."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from gym_devilstick.cli.play import panel
from gym_devilstick.cli.play.match import Match
from gym_devilstick.rendering.canvas import Frame
from gym_devilstick.rendering.palette import ARROW
from gym_devilstick.rendering.pygame_import import pygame
from gym_devilstick.rendering.scene import Preview, Scene
from gym_devilstick.rendering.window import Window
from gym_devilstick.utils.frame_rate import FPS

# The direction in which each arrow key moves the choice (I, r), and how far, in normalised units.
_ARROW_KEYS = {pygame.K_UP: (1, 0), pygame.K_DOWN: (-1, 0), pygame.K_RIGHT: (0, 1), pygame.K_LEFT: (0, -1)}
_STEP = 0.02
_FINE_STEP = 0.002


class Screen:
    """Shows the stick on the left and the panel on the right, below the instructions.

    Args:
        make_match: Returns a new match for a seed.
        seed: The seed of the first match.
        policy_name: The label for the policy's score.
    """

    def __init__(self, make_match: Callable[[int], Match], seed: int, policy_name: str) -> None:
        self._make_match = make_match
        self._policy_name = policy_name
        self._hint = False
        self._start_match(seed)
        task = self.match.task
        patterns = self.match.played.trajectory.patterns
        self._scene = Scene(task.parameters, task.orbit, panel.WIDTH, patterns)
        self._instructions = panel.draw_instructions(self.match)

    def run(self) -> None:
        """Play until the window is closed."""
        window = Window((2 * panel.WIDTH, panel.INSTRUCTIONS_HEIGHT + panel.HEIGHT), self._handle_event)
        pygame.key.set_repeat(300, 40)
        try:
            window.play(self._frames())
        finally:
            window.close()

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
            self._handle_key(event.key, shift=bool(getattr(event, "mod", 0) & pygame.KMOD_SHIFT))

    def _handle_mouse(self, x: float, y: float, *, clicked: bool) -> None:
        choice = panel.choice_at(x - panel.WIDTH, y - panel.INSTRUCTIONS_HEIGHT)
        if choice is None or not self._player_may_choose:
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
        elif 0 <= key - pygame.K_1 < len(self.match.offered_commands):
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
        preview = None
        reward_map = None
        if self._player_may_choose:
            if self._reward_map is None:
                self._reward_map = panel.draw_reward_map(match)
            reward_map = self._reward_map
            preview = self._preview()
        pose = None if self._flying or match.over else match.state
        title = f"seed {match.seed}"
        left = self._scene.draw(match.played.trajectory, self._time, title=title, pose=pose, preview=preview)
        right = panel.draw_panel(match, reward_map, self._policy_name, hint=self._hint, autoplay=self._autoplay)
        return np.vstack([self._instructions, np.hstack([left, right])])

    def _preview(self) -> Preview:
        flights = {}
        if self._hint:
            flights[panel.ADVICE] = self.match.preview_flight(self.match.advice)
        flights[ARROW] = self.match.preview_flight(self.match.choice)
        return Preview(self.match.target, flights)
