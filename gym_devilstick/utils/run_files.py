"""The names of the files in a run folder."""

CONFIG, PROGRESS, POLICY = "config.json", "progress.json", "policy.npz"
CHECKPOINT, JAX_CHECKPOINT = "checkpoint.pt", "checkpoint.npz"
CURVE, TENSORBOARD = "curve.png", "tensorboard"
FILES = (TENSORBOARD, CURVE, CHECKPOINT, JAX_CHECKPOINT, POLICY, CONFIG, PROGRESS)
"""In an order in which to copy them: the progress, which says that a run is finished, comes last."""
