"""Many training runs at once, here or on a Dask cluster."""

__all__: list[str] = []
