"""Our envs with the `VecEnv` interface of Stable-Baselines3."""

__all__: list[str] = []
