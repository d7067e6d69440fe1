"""`devilstick play`: a person chooses the impulses of an episode, and competes with a policy."""

__all__: list[str] = []
