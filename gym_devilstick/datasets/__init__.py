"""Recording a policy's episodes as an offline dataset, behind `devilstick dataset`."""

__all__: list[str] = []
