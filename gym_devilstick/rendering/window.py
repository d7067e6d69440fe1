"""A window that shows frames in real time."""

from __future__ import annotations

import os
import sys
import time
import warnings
import weakref
from collections.abc import Callable, Iterable

from gym_devilstick.rendering.canvas import Frame
from gym_devilstick.rendering.pygame_import import pygame
from gym_devilstick.utils.frame_rate import FPS

_windows: weakref.WeakSet[Window] = weakref.WeakSet()


def has_display() -> bool:
    """Whether a window would be seen. A video driver that the user chose is taken at its word."""
    chosen = bool(os.environ.get("SDL_VIDEODRIVER"))
    if not chosen and sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return False
    try:
        pygame.display.init()
    except pygame.error:
        return False
    return chosen or pygame.display.get_driver() not in ("offscreen", "dummy")


class Window:
    """Each has an SDL window of its own, so closing one leaves the others drawing. Once closed, it stays so."""

    def __init__(self, size: tuple[int, int], listener: Callable[[pygame.Event], None] = lambda _: None) -> None:
        self._size, self._deadline, self._listener = size, 0.0, listener
        self._window: pygame.Window | None = None
        self.closed = not has_display()
        if self.closed:
            warnings.warn(
                "There is no display to draw on. Use render_mode='rgb_array_list', or `devilstick rollout --video`.",
                stacklevel=2,
            )
        _windows.add(self)

    def play(self, frames: Iterable[Frame]) -> None:
        """Show each frame for 1/FPS s, or stop at once if the user closes the window."""
        if self.closed:
            return
        for frame in frames:
            if self._window is None or not pygame.display.get_init():
                pygame.display.init()
                pygame.register_quit(self._forget_windows)
                self._window = pygame.Window("gym-devilstick", self._size)
            self._window.get_surface().blit(pygame.image.frombuffer(frame.data, self._size, "RGB"), (0, 0))
            now = time.perf_counter()
            # Deadlines keep true speed; after a pause, such as a slow policy's, it does not rush to catch up.
            self._deadline = max(self._deadline + 1 / FPS, now - 2 / FPS)
            time.sleep(max(0.0, self._deadline - now))
            self._window.flip()
            self._handle_events()
            if self.closed:
                return

    def close(self) -> None:
        if self._window is not None and pygame.display.get_init():
            self._window.destroy()
        self._window, self.closed = None, True

    @staticmethod
    def _forget_windows() -> None:
        """Gymnasium's own envs call pygame.quit() when they close, which takes our windows too. They reopen."""
        for window in _windows:
            window._window = None  # noqa: SLF001

    def _handle_events(self) -> None:
        for event in pygame.event.get():
            closes = event.type == pygame.WINDOWCLOSE or (event.type == pygame.KEYDOWN and event.key == pygame.K_ESCAPE)
            for window in list(_windows):
                meant = window._window is getattr(event, "window", self._window)  # noqa: SLF001
                if event.type == pygame.QUIT or (closes and meant):
                    window.close()
            if not self.closed:
                self._listener(event)
