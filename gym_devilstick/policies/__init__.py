"""From a name, a path or an object to a policy that suits its env."""

__all__: list[str] = []
