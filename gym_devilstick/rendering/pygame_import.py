"""pygame, imported without its greeting."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame

if not (getattr(pygame, "IS_CE", False) and hasattr(pygame.draw, "aacircle")):
    raise ImportError(
        "Drawing needs pygame-ce, which classic pygame or an older release has replaced. Mend it with: "
        "pip uninstall -y pygame && pip install --upgrade --force-reinstall pygame-ce",
        name="pygame",
    )

__all__ = ["pygame"]
