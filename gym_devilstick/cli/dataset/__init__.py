"""Recording a policy's episodes as a dataset for offline RL, which is used by `devilstick dataset`."""

__all__: list[str] = []
