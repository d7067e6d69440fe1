"""The vector env's engine: the rules compiled by numba, which only this package imports."""
