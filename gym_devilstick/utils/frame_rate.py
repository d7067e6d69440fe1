"""The clock of the renderer, kept apart so that envs can plan frames without importing it."""

FPS = 50
TRAIL_SECONDS = 0.8
