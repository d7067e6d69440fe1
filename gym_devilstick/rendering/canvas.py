"""What the renderer needs from pygame: a canvas that draws shapes and text into a frame, and a window."""

from __future__ import annotations

import os
import sys
import time
import warnings
import weakref
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.rendering import FPS

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame as pygame

if not hasattr(pygame.draw, "aacircle"):
    raise ImportError(
        "Drawing needs a recent pygame-ce, but classic pygame or an older release is installed. To fix this, run: "
        "pip uninstall -y pygame && pip install --upgrade --force-reinstall pygame-ce",
        name="pygame",
    )


Colour = tuple[int, int, int]
Frame = NDArray[np.uint8]
Point = complex
"""A point or a vector, written x + iy. Rotating or scaling it is then a multiplication."""

LAYOUT_WIDTH = 512
"""Sizes in pixels are given for a frame of this width. A `Canvas` scales them to the width of its own frame."""

_MAX_COORDINATE = 1e4  # SDL stores coordinates as C integers, which must not overflow.


class Palette:
    """The colours of a frame."""

    BACKGROUND = (252, 252, 250)
    PANEL = (240, 242, 244)
    DARK = (33, 41, 54)
    GREY = (100, 110, 124)
    LIGHT_GREY = (196, 205, 217)
    TRAIL = (52, 130, 214)
    HEAD = (245, 158, 11)
    TAIL = (14, 116, 190)
    ARROW = (5, 150, 105)
    DROP = (214, 40, 40)
    HAND = (201, 138, 75)
    PUSH = (147, 51, 234)
    OFF_TARGET = (194, 98, 10)
    SHIRT = (216, 225, 236)
    SLEEVE = (184, 198, 217)
    TROUSERS = (203, 211, 223)
    SKIN = (230, 233, 238)
    GRIP = (150, 165, 187)
    HAND_STICK_TIP = (150, 92, 38)


def shorten(text: str, max_length: int) -> str:
    """Return the text, or only its end if it is too long. The end of a path says the most."""
    return text if len(text) <= max_length else "..." + text[-(max_length - 3) :]


def fade(colour: Colour, opacity: float) -> Colour:
    """Return the result of painting `colour` over the background, with an opacity from 0 to 1."""
    red, green, blue, _ = pygame.Color(Palette.BACKGROUND).lerp(colour, opacity)
    return red, green, blue


@cache
def _font(size: int) -> pygame.font.Font:
    if not pygame.font.get_init():
        pygame.font.init()
    # If another library calls pygame.quit(), every open font becomes invalid.
    pygame.register_quit(_font.cache_clear)
    return pygame.font.Font(Path(pygame.__file__).with_name(pygame.font.get_default_font()), size)


@lru_cache(maxsize=256)
def _render_text(text: str, colour: Colour, size: float) -> pygame.Surface:
    # At small sizes, pygame's font spaces its letters unevenly. So the text is rendered large and then scaled down.
    large = _font(round(3 * size)).render(text, True, colour)
    return pygame.transform.smoothscale_by(large, 1 / 3)


class Canvas:
    """Draws directly into `frame`. The square at the top of the frame shows the world within ±`extent` metres.

    Points are in metres. Widths, sizes and the positions of text and rectangles are in pixels of a frame that is
    `LAYOUT_WIDTH` wide. The attribute `pixel` is the size of one such pixel, in metres.
    """

    def __init__(self, frame: Frame, extent: float = 1.0) -> None:
        height, width, _ = frame.shape
        self._surface = pygame.image.frombuffer(frame.data, (width, height), "RGB")
        self._zoom = width / LAYOUT_WIDTH
        self.pixel = 2 * extent / LAYOUT_WIDTH

    def _to_pixels(self, point: Point) -> tuple[float, float]:
        pixels = complex(point) / self.pixel
        if abs(pixels) > _MAX_COORDINATE:
            pixels *= _MAX_COORDINATE / abs(pixels)
        return self._zoom * (LAYOUT_WIDTH / 2 + pixels.real), self._zoom * (LAYOUT_WIDTH / 2 - pixels.imag)

    def point_at(self, x: float, y: float) -> Point:
        """Return the point that is drawn at this position in pixels."""
        return complex(x - LAYOUT_WIDTH / 2, LAYOUT_WIDTH / 2 - y) * self.pixel

    def draw_line(self, start: Point, end: Point, colour: Colour, width: float) -> None:
        thickness = max(1, round(width * self._zoom))
        pygame.draw.aaline(self._surface, colour, self._to_pixels(start), self._to_pixels(end), thickness)

    def draw_rounded_line(self, start: Point, end: Point, colour: Colour, *widths: float) -> None:
        """Draw a line with round ends. With two `widths`, it tapers from the first to the second.

        Each pixel is coloured according to its distance from the line. pygame's own wide lines have slanted ends, and
        its discs jump by whole pixels, which is visible in a video.
        """
        x0, y0 = self._to_pixels(start)
        x1, y1 = self._to_pixels(end)
        margin = max(widths) * self._zoom / 2 + 2
        corner = (min(x0, x1) - margin, min(y0, y1) - margin)
        size = (abs(x1 - x0) + 2 * margin + 1, abs(y1 - y0) + 2 * margin + 1)
        box = self._surface.get_rect().clip(corner, size)
        if not box:
            return
        x = np.arange(box.left, box.right, dtype=np.float32) - x0
        y = np.arange(box.top, box.bottom, dtype=np.float32)[:, None] - y0
        dx, dy = x1 - x0, y1 - y0
        progress = ((x * dx + y * dy) / (dx**2 + dy**2)).clip(0, 1) if abs(dx) + abs(dy) > 1e-3 else 0
        distance = np.sqrt((x - progress * dx) ** 2 + (y - progress * dy) ** 2)
        radius = (widths[0] + progress * (widths[-1] - widths[0])) * (self._zoom / 2)
        image = pygame.Surface(box.size, pygame.SRCALPHA)
        image.fill(colour)
        pygame.surfarray.pixels_alpha(image).T[:] = 255 * (radius + 0.5 - distance).clip(0, 1) + 0.5
        self._surface.blit(image, box)

    def draw_dot(self, centre: Point, colour: Colour, radius: float) -> None:
        self.draw_rounded_line(centre, centre, colour, 2 * radius)

    def draw_arrow(self, tip: Point, forward: Point, length: float, colour: Colour) -> None:
        """Draw an arrow that is `length` pixels long. `forward` is a vector of one pixel in its direction."""
        self.draw_rounded_line(tip - length * forward, tip - 10 * forward, colour, 4)
        head = [self._to_pixels(tip - corner * forward) for corner in (0, 14 + 7j, 14 - 7j)]
        pygame.draw.polygon(self._surface, colour, head)
        pygame.draw.aalines(self._surface, colour, True, head)

    def fill_rectangle(self, left: float, top: float, width: float, height: float, colour: Colour) -> None:
        self._surface.fill(colour, [round(value * self._zoom) for value in (left, top, width, height)])

    def draw_text(self, text: str, x: float, y: float, colour: Colour, size: float, align: float = 0.5) -> None:
        """Draw text with its top at `y`. `align` is 0 to start at `x`, 0.5 to centre on it and 1 to end at it."""
        image = _render_text(text, colour, size * self._zoom)
        left = round(x * self._zoom - align * image.get_width())
        top = round(y * self._zoom)
        self._surface.blit(image, (left, top))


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


_open_windows: weakref.WeakKeyDictionary[Window, pygame.Window] = weakref.WeakKeyDictionary()
"""They share pygame's one event queue, so each must handle the events of the others too."""


class Window:
    """A window that opens at its first frame, and calls `listener` with each pygame event. Closing it is final."""

    def __init__(self, listener: Callable[[pygame.Event], None] = lambda _: None) -> None:
        self._listener = listener
        self._deadline = 0.0
        self.closed = not has_display()
        if self.closed:
            warnings.warn("There is no display to draw on. Use render_mode='rgb_array_list'.", stacklevel=2)

    def play(self, frames: Iterable[Frame]) -> None:
        """Show each frame for 1/FPS s. Stop at once if the user closes the window."""
        if self.closed:
            return
        for frame in frames:
            height, width, _ = frame.shape
            if self not in _open_windows or not pygame.display.get_init():
                pygame.display.init()
                pygame.register_quit(_open_windows.clear)  # Gymnasium's envs call pygame.quit() when they close.
                _open_windows[self] = pygame.Window("gym-devilstick", (width, height))
            _open_windows[self].get_surface().blit(pygame.image.frombuffer(frame.data, (width, height), "RGB"))
            # Deadlines keep the video in real time. After a pause, such as a slow policy's, it does not catch up.
            now = time.perf_counter()
            self._deadline = max(self._deadline + 1 / FPS, now - 2 / FPS)
            time.sleep(max(0.0, self._deadline - now))
            _open_windows[self].flip()
            self._handle_events()
            if self.closed:
                return

    def close(self) -> None:
        if self in _open_windows and pygame.display.get_init():
            _open_windows.pop(self).destroy()
        self.closed = True

    def _handle_events(self) -> None:
        for event in pygame.event.get():
            is_escape = event.type == pygame.KEYDOWN and event.key == pygame.K_ESCAPE
            asks_to_close = is_escape or event.type == pygame.WINDOWCLOSE
            addressee = event.dict.get("window", _open_windows.get(self))
            for window, pygame_window in list(_open_windows.items()):
                if event.type == pygame.QUIT or (asks_to_close and pygame_window is addressee):
                    window.close()
            self._listener(event)
