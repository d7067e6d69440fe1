"""Many training runs in parallel, on this computer or on a Dask cluster."""

__all__: list[str] = []
