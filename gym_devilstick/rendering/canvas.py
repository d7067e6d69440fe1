"""Anti-aliased shapes in world coordinates, and text in pixels."""

from __future__ import annotations

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gym_devilstick.rendering.pygame_import import pygame

Colour = tuple[int, int, int]
Frame = NDArray[np.uint8]
Point = complex
"""x + iy, which makes turning and scaling a multiplication."""


def blend(colour: Colour, under: Colour, opacity: float) -> Colour:
    red, green, blue = (round(below + (above - below) * opacity) for above, below in zip(colour, under, strict=True))
    return red, green, blue


@cache
def _font(size: int) -> pygame.font.Font:
    if not pygame.font.get_init():
        pygame.font.init()
    # Another library's pygame.quit() invalidates every open font.
    pygame.register_quit(_font.cache_clear)
    return pygame.font.Font(Path(pygame.__file__).with_name(pygame.font.get_default_font()), size)


@lru_cache(maxsize=256)
def _render_text(words: str, colour: Colour, size: float) -> pygame.Surface:
    """Render large and scale down: at small sizes, hinting spaces the bundled font's letters unevenly."""
    return pygame.transform.smoothscale_by(_font(round(3 * size)).render(words, True, colour), 1 / 3)


class Canvas:
    """Draws straight into `frame`. Its top square shows the world within ±`extent` metres.

    Widths and sizes are in pixels of a frame 512 wide, and scale with the frame.
    """

    def __init__(self, frame: Frame, extent: float) -> None:
        self._frame, (height, width, _) = frame, frame.shape
        self._surface = pygame.image.frombuffer(frame.data, (width, height), "RGB")
        self._unit, self._middle, self._scale = width / 512, width / 2, width / (2 * extent)
        self.pixel = self._unit / self._scale
        """The size of a nominal pixel, in metres."""

    def _to_pixels(self, point: Point) -> tuple[float, float]:
        # SDL takes coordinates as C ints.
        x, y = self._middle + point.real * self._scale, self._middle - point.imag * self._scale
        return min(max(x, -1e4), 1e4), min(max(y, -1e4), 1e4)

    def draw_line(self, start: Point, end: Point, colour: Colour, width: float) -> None:
        pygame.draw.aaline(
            self._surface, colour, self._to_pixels(start), self._to_pixels(end), max(1, round(width * self._unit))
        )

    def draw_rounded_line(self, start: Point, end: Point, colour: Colour, width: float) -> None:
        """Draw a line with round ends, from each pixel's distance to it.

        pygame's wide lines have slanted ends and its discs snap to whole pixels, which shows in motion.
        """
        (x0, y0), (x1, y1), radius = self._to_pixels(start), self._to_pixels(end), width * self._unit / 2
        height, breadth, _ = self._frame.shape
        left, right = max(0, int(min(x0, x1) - radius - 1)), min(breadth, int(max(x0, x1) + radius + 2))
        top, bottom = max(0, int(min(y0, y1) - radius - 1)), min(height, int(max(y0, y1) + radius + 2))
        if left >= right or top >= bottom:
            return
        x, y, dx, dy = np.arange(left, right) - x0, np.arange(top, bottom)[:, None] - y0, x1 - x0, y1 - y0
        along = ((x * dx + y * dy) / (dx * dx + dy * dy + 1e-9)).clip(0, 1)
        cover = (radius + 0.5 - np.sqrt((x - along * dx) ** 2 + (y - along * dy) ** 2)).clip(0, 1)
        touched, patch = cover.nonzero(), self._frame[top:bottom, left:right]
        under = patch[touched].astype(float)
        patch[touched] = under + (colour - under) * cover[touched][:, None] + 0.5

    def draw_dot(self, centre: Point, colour: Colour, radius: float) -> None:
        self.draw_rounded_line(centre, centre, colour, 2 * radius)

    def draw_circle(self, radius: float, colour: Colour, width: float) -> None:
        """Draw a circle of `radius` metres about the origin."""
        thickness = max(1, round(width * self._unit))
        pygame.draw.aacircle(
            self._surface, colour, self._to_pixels(0), round(radius * self._scale + thickness / 2), thickness
        )

    def draw_polygon(self, corners: list[Point], colour: Colour) -> None:
        points = [self._to_pixels(corner) for corner in corners]
        pygame.draw.polygon(self._surface, colour, points)
        pygame.draw.aalines(self._surface, colour, True, points)

    def fill_rectangle(self, left: float, top: float, width: float, height: float, colour: Colour) -> None:
        self._surface.fill(colour, [round(value * self._unit) for value in (left, top, width, height)])

    def draw_text(self, words: str, x: float, y: float, colour: Colour, size: float, align: float = 0.5) -> None:
        """Write with the top at `y`. `align` is 0 to start at `x`, 0.5 to centre on it and 1 to end at it."""
        image = _render_text(words, colour, size * self._unit)
        self._surface.blit(image, (round(x * self._unit - align * image.get_width()), round(y * self._unit)))
