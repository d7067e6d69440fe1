"""Imports pygame without its welcome message, and checks that it is a recent pygame-ce."""

import os

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame

if not (getattr(pygame, "IS_CE", False) and hasattr(pygame.draw, "aacircle")):
    raise ImportError(
        "Drawing needs a recent pygame-ce, but classic pygame or an older release is installed. To fix this, run: "
        "pip uninstall -y pygame && pip install --upgrade --force-reinstall pygame-ce",
        name="pygame",
    )

__all__ = ["pygame"]
