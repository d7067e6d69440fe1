"""What stores the episodes of an env and calls `mdp` on them: in Python floats, or compiled by numba."""
