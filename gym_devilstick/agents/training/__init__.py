"""Training agents into run folders. Start reading at `train.py`."""

__all__: list[str] = []
