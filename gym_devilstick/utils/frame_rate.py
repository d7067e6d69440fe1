"""Timing constants of the renderer. They are here so that envs can use them without importing it."""

FPS = 50
TRAIL_SECONDS = 0.8
