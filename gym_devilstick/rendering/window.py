"""A window that shows frames in real time."""

from __future__ import annotations

import os
import sys
import time
import warnings
import weakref
from collections.abc import Callable, Iterable

from gym_devilstick.rendering.canvas import Frame, pygame
from gym_devilstick.utils.frame_rate import FPS

_windows: weakref.WeakSet[Window] = weakref.WeakSet()
"""All windows. They share pygame's one event queue, so each must handle the events of the others too."""


def has_display() -> bool:
    """Return whether a window would be visible. A video driver that the user has chosen is always accepted."""
    driver_is_chosen = bool(os.environ.get("SDL_VIDEODRIVER"))
    has_display_server = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if not driver_is_chosen and not has_display_server:
        return False
    try:
        pygame.display.init()
    except pygame.error:
        return False
    return driver_is_chosen or pygame.display.get_driver() not in ("offscreen", "dummy")


def _is_close_request(event: pygame.Event) -> bool:
    is_escape = event.type == pygame.KEYDOWN and event.key == pygame.K_ESCAPE
    return is_escape or event.type == pygame.WINDOWCLOSE


class Window:
    """A window that opens at its first frame. Closing it is final, and does not affect other windows.

    Args:
        size: The width and the height of a frame, in pixels.
        listener: Is called with each pygame event while the window is open.
    """

    def __init__(self, size: tuple[int, int], listener: Callable[[pygame.Event], None] = lambda _: None) -> None:
        self._size = size
        self._listener = listener
        self._deadline = 0.0
        self._window: pygame.Window | None = None
        self.closed = not has_display()
        if self.closed:
            warnings.warn(
                "There is no display to draw on. Use render_mode='rgb_array_list', or `devilstick rollout --video`.",
                stacklevel=2,
            )
        _windows.add(self)

    def play(self, frames: Iterable[Frame]) -> None:
        """Show each frame for 1/FPS s. Stop at once if the user closes the window."""
        if self.closed:
            return
        for frame in frames:
            if self._window is None or not pygame.display.get_init():
                pygame.display.init()
                pygame.register_quit(self._forget_windows)
                self._window = pygame.Window("gym-devilstick", self._size)
            image = pygame.image.frombuffer(frame.data, self._size, "RGB")
            self._window.get_surface().blit(image, (0, 0))
            self._wait_for_next_frame()
            self._window.flip()
            self._handle_events()
            if self.closed:
                return

    def close(self) -> None:
        if self._window is not None and pygame.display.get_init():
            self._window.destroy()
        self._window = None
        self.closed = True

    def _wait_for_next_frame(self) -> None:
        # Deadlines keep the video in real time. After a pause, such as a slow policy's, it does not try to catch up.
        now = time.perf_counter()
        self._deadline = max(self._deadline + 1 / FPS, now - 2 / FPS)
        time.sleep(max(0.0, self._deadline - now))

    @staticmethod
    def _forget_windows() -> None:
        """Let each window reopen after pygame.quit() has destroyed it. Gymnasium's envs call that when they close."""
        for window in _windows:
            window._window = None  # noqa: SLF001

    def _handle_events(self) -> None:
        for event in pygame.event.get():
            addressee = getattr(event, "window", self._window)
            for window in list(_windows):
                is_addressed = window._window is addressee  # noqa: SLF001
                if event.type == pygame.QUIT or (is_addressed and _is_close_request(event)):
                    window.close()
            if not self.closed:
                self._listener(event)
