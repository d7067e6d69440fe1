"""Gymnasium wrappers for these tasks."""

__all__: list[str] = []
