"""Making envs from what a user gives for one: an id, a function that returns an env, or an env."""

__all__: list[str] = []
