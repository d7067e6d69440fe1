"""`devilstick play`: an episode struck by hand, beside a policy's."""

__all__: list[str] = []
