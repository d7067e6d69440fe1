"""The paper's experiments and figures, behind `devilstick paper`."""

__all__: list[str] = []
