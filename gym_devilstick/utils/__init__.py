"""Helpers that know nothing of devil-sticks: checks of input, files, text and optional imports."""

__all__: list[str] = []
