"""The names of the files in a run folder."""

CONFIG = "config.json"
PROGRESS = "progress.json"
POLICY = "policy.npz"
CHECKPOINT = "checkpoint.pt"
JAX_CHECKPOINT = "checkpoint.npz"
CURVE = "curve.png"
TENSORBOARD = "tensorboard"

FILES = (TENSORBOARD, CURVE, POLICY, CHECKPOINT, JAX_CHECKPOINT, CONFIG, PROGRESS)
"""Copy them in this order, so that a run can be resumed if the copy is interrupted.

A checkpoint assumes that the best policy so far is stored. The progress file marks a run as finished.
"""
