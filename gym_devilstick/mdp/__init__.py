"""What an episode is, without Gymnasium: the task, the world, and one `start` and `transition` for every engine."""

__all__: list[str] = []
