"""The Markov decision process: its parameters, its state, and `reset` and `step` as pure functions.

The same code runs on Python floats, on NumPy arrays, under numba and under JAX. So it branches only through
`model/array_ops.py`, and a step uses no trigonometry. Nothing here depends on Gymnasium.
"""

__all__: list[str] = []
