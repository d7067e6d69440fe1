"""Our envs as Stable-Baselines3 takes them."""

__all__: list[str] = []
