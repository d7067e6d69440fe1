"""The names of the files in a run folder."""

CONFIG = "config.json"
PROGRESS = "progress.json"
POLICY = "policy.npz"
CHECKPOINT = "checkpoint.pt"
JAX_CHECKPOINT = "checkpoint.npz"
CURVE = "curve.png"
TENSORBOARD = "tensorboard"

FILES = (TENSORBOARD, CURVE, CHECKPOINT, JAX_CHECKPOINT, POLICY, CONFIG, PROGRESS)
"""Copy them in this order. The progress file comes last, because it marks a run as finished."""
