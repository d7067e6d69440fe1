"""The colours of a frame, anti-aliased shapes in world coordinates, and text in pixels."""

from __future__ import annotations

import os
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame as pygame

if not (hasattr(pygame.draw, "aacircle")):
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
    GROUND = (246, 246, 243)
    GRID = (238, 239, 239)
    DARK = (33, 41, 54)
    GREY = (100, 110, 124)
    LIGHT_GREY = (196, 205, 217)
    CIRCLE = (200, 208, 218)
    TRAIL = (52, 130, 214)
    HEAD = (245, 158, 11)
    TAIL = (14, 116, 190)
    ARROW = (5, 150, 105)
    DROP = (214, 40, 40)
    HAND = (201, 138, 75)
    PUSH = (147, 51, 234)
    SUCCESS = (21, 128, 61)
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


def blend(colour: Colour, under: Colour, opacity: float) -> Colour:
    """Return the result of painting `colour` over `under`, with an opacity from 0 to 1."""
    red, green, blue = (round(below + (above - below) * opacity) for above, below in zip(colour, under, strict=True))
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


def _render_line(
    size: tuple[int, int], start: Point, vector: Point, radii: tuple[float, float], colour: Colour
) -> pygame.Surface:
    """Return a transparent image with a line from `start` to `start + vector`. All are in the image's own pixels."""
    width, height = size
    start_radius, end_radius = radii
    length = abs(vector)
    direction = vector / length if length else 1
    x = np.arange(width, dtype=np.float32) - start.real
    y = np.arange(height, dtype=np.float32)[:, None] - start.imag
    along = x * direction.real + y * direction.imag
    across = y * direction.real - x * direction.imag
    nearest = along.clip(0, length)
    distance = np.sqrt((along - nearest) ** 2 + across**2)
    taper = (end_radius - start_radius) / length if length else 0
    opacity = (start_radius + 0.5 + taper * nearest - distance).clip(0, 1)

    image = pygame.Surface(size, pygame.SRCALPHA)
    image.fill(colour)
    pygame.surfarray.pixels_alpha(image).T[:] = 255 * opacity + 0.5
    return image


class Canvas:
    """Draws directly into `frame`. The square at the top of the frame shows the world within ±`extent` metres.

    Points are in metres. Widths, sizes and the positions of text and rectangles are in pixels of a frame that is
    `LAYOUT_WIDTH` wide.

    Attributes:
        pixel: The size of one such pixel, in metres.
    """

    def __init__(self, frame: Frame, extent: float) -> None:
        height, width, _ = frame.shape
        self._surface = pygame.image.frombuffer(frame.data, (width, height), "RGB")
        self._zoom = width / LAYOUT_WIDTH
        self._centre = width / 2
        self._pixels_per_metre = width / (2 * extent)
        self.pixel: float = self._zoom / self._pixels_per_metre

    def _to_pixels(self, point: Point) -> tuple[float, float]:
        x = self._centre + point.real * self._pixels_per_metre
        y = self._centre - point.imag * self._pixels_per_metre
        if abs(x) < _MAX_COORDINATE and abs(y) < _MAX_COORDINATE:
            return x, y
        return min(max(x, -_MAX_COORDINATE), _MAX_COORDINATE), min(max(y, -_MAX_COORDINATE), _MAX_COORDINATE)

    def point_at(self, x: float, y: float) -> Point:
        """Return the point that is drawn at this position in pixels."""
        return complex(x - LAYOUT_WIDTH / 2, LAYOUT_WIDTH / 2 - y) * self.pixel

    def _thickness(self, width: float) -> int:
        return max(1, round(width * self._zoom))

    def draw_line(self, start: Point, end: Point, colour: Colour, width: float) -> None:
        pygame.draw.aaline(self._surface, colour, self._to_pixels(start), self._to_pixels(end), self._thickness(width))

    def draw_rounded_line(
        self, start: Point, end: Point, colour: Colour, width: float, end_width: float | None = None
    ) -> None:
        """Draw a line with round ends. Each pixel is coloured according to its distance from the line.

        pygame's own wide lines have slanted ends, and its discs jump by whole pixels, which is visible in a video.
        """
        x0, y0 = self._to_pixels(start)
        x1, y1 = self._to_pixels(end)
        radii = (width * self._zoom / 2, (end_width or width) * self._zoom / 2)
        margin = max(radii) + 2
        corner = (min(x0, x1) - margin, min(y0, y1) - margin)
        size = (abs(x1 - x0) + 2 * margin + 1, abs(y1 - y0) + 2 * margin + 1)
        box = self._surface.get_rect().clip(corner, size)
        if box:
            image = _render_line(box.size, complex(x0 - box.x, y0 - box.y), complex(x1 - x0, y1 - y0), radii, colour)
            self._surface.blit(image, box)

    def draw_dot(self, centre: Point, colour: Colour, radius: float) -> None:
        self.draw_rounded_line(centre, centre, colour, 2 * radius)

    def draw_arrow(self, tip: Point, forward: Point, length: float, colour: Colour) -> None:
        """Draw an arrow that is `length` pixels long. `forward` is a vector of one pixel in its direction."""
        self.draw_rounded_line(tip - length * forward, tip - 10 * forward, colour, 4)
        head = [self._to_pixels(tip - corner * forward) for corner in (0, 14 + 7j, 14 - 7j)]
        pygame.draw.polygon(self._surface, colour, head)
        pygame.draw.aalines(self._surface, colour, True, head)

    def draw_circle(self, radius: float, colour: Colour, width: float) -> None:
        """Draw a circle of `radius` metres about the origin."""
        thickness = self._thickness(width)
        outer_radius = round(radius * self._pixels_per_metre + thickness / 2)
        pygame.draw.aacircle(self._surface, colour, self._to_pixels(0), outer_radius, thickness)

    def fill_rectangle(self, left: float, top: float, width: float, height: float, colour: Colour) -> None:
        self._surface.fill(colour, [round(value * self._zoom) for value in (left, top, width, height)])

    def draw_text(self, text: str, x: float, y: float, colour: Colour, size: float, align: float = 0.5) -> None:
        """Draw text with its top at `y`. `align` is 0 to start at `x`, 0.5 to centre on it and 1 to end at it."""
        image = _render_text(text, colour, size * self._zoom)
        left = round(x * self._zoom - align * image.get_width())
        top = round(y * self._zoom)
        self._surface.blit(image, (left, top))
