"""The window of `devilstick play`: its frames, and what the mouse and the keys do."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from gym_devilstick.play import panel
from gym_devilstick.play.match import Match
from gym_devilstick.rendering.canvas import Frame
from gym_devilstick.rendering.pygame_import import pygame
from gym_devilstick.rendering.scene import ARROW, Scene
from gym_devilstick.rendering.window import Window
from gym_devilstick.utils.frame_rate import FPS

_ARROWS = {pygame.K_UP: (1, 0), pygame.K_DOWN: (-1, 0), pygame.K_RIGHT: (0, 1), pygame.K_LEFT: (0, -1)}
_STEP, _FINE_STEP = 0.02, 0.002


class Screen:
    """`begin` returns the match for a seed, and `name` is its policy's."""

    def __init__(self, begin: Callable[[int], Match], seed: int, name: str) -> None:
        self._begin, self._name, self._hint = begin, name, False
        self._start(seed)
        self._scene = Scene(self.match.definition.parameters, self.match.definition.orbit, panel.WIDTH)

    def _start(self, seed: int) -> None:
        self.match, self._time, self._autoplay = self._begin(seed), 0.0, False
        self._pad: Frame | None = None

    def run(self) -> None:
        window = Window((2 * panel.WIDTH, panel.HEIGHT), self._handle_event)
        pygame.key.set_repeat(300, 40)
        try:
            window.play(self._frames())
        finally:
            window.close()

    @property
    def _flying(self) -> bool:
        return bool(self._time < self.match.played.trajectory.times[-1])

    def _strike(self) -> None:
        if not self.match.over:
            self.match.strike(by_policy=self._autoplay)
            self._pad = None

    def _handle_event(self, event: pygame.Event) -> None:
        match, may_choose = self.match, not (self._flying or self._autoplay)
        if event.type == pygame.MOUSEMOTION or (event.type == pygame.MOUSEBUTTONDOWN and event.button == 1):
            if may_choose and (choice := panel.choice_at(event.pos[0] - panel.WIDTH, event.pos[1])) is not None:
                match.choice = choice
                if event.type == pygame.MOUSEBUTTONDOWN:
                    self._strike()
        elif event.type != pygame.KEYDOWN:
            return
        elif event.key in _ARROWS:
            size = _FINE_STEP if getattr(event, "mod", 0) & pygame.KMOD_SHIFT else _STEP
            match.choice = np.clip(match.choice + size * np.array(_ARROWS[event.key]), -1, 1)
        elif event.key in (pygame.K_SPACE, pygame.K_RETURN) and may_choose:
            self._strike()
        elif event.key == pygame.K_h:
            self._hint = not self._hint
        elif event.key == pygame.K_a:
            self._autoplay = not self._autoplay
        elif event.key in (pygame.K_r, pygame.K_n):
            self._start(match.seed + (event.key == pygame.K_n))

    def _frames(self) -> Iterator[Frame]:
        while True:
            self._time += 1 / FPS
            if self._autoplay and not self._flying:
                self._strike()
            self._time = min(self._time, self.match.played.trajectory.times[-1])
            yield self._frame()

    def _frame(self) -> Frame:
        match, trajectory, title = self.match, self.match.played.trajectory, f"seed {self.match.seed}"
        choosing = not (match.over or self._flying or self._autoplay)
        if choosing:
            self._pad = panel.draw_reward_map(match) if self._pad is None else self._pad
            choices = {panel.ADVICE: match.advice} if self._hint else {}
            flights = {
                colour: match.preview_flight(choice) for colour, choice in (choices | {ARROW: match.choice}).items()
            }
            view = self._scene.draw(trajectory, self._time, title=title, preview=(match.target, flights))
        else:
            view = self._scene.draw(trajectory, self._time, title=title)
        side = panel.draw_panel(
            match, self._pad if choosing else None, self._name, hint=self._hint, automatic=self._autoplay
        )
        return np.hstack([view, side])
