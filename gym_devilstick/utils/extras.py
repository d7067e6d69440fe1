"""Optional dependencies, and the command that installs each one."""

from __future__ import annotations

from importlib.util import find_spec

_EXTRA_OF = {
    "pygame": "render",
    "imageio_ffmpeg": "render",
    "matplotlib": "render",
    "stable_baselines3": "train",
    "minari": "datasets",
    "h5py": "datasets",
    "distributed": "cluster",
    "jax": "jax",
}


def require_extra(purpose: str, *modules: str, extra: str | None = None) -> None:
    """Raise an ImportError with the install command if one of `modules` is missing. Nothing is imported."""
    for module in modules:
        if find_spec(module) is None:
            extra = extra or _EXTRA_OF[module]
            raise ImportError(
                f"{purpose} needs {module}, from the {extra!r} extra. "
                f'Install it with: pip install "gym-devilstick[{extra}]" '
                f'(in a clone: pip install -e ".[{extra}]")',
                name=module,
            )
