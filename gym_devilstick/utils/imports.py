"""Optional dependencies, and names that are imported on first use so that `gym.make` stays fast."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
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


def lazy_attributes(
    package: str, **modules: tuple[str, ...]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """Return a `__getattr__` and a `__dir__` for `package`, given the names in each of its `modules`."""
    module_of = {name: f"{package}.{module}" for module, names in modules.items() for name in names}

    def get_attribute(name: str) -> object:
        if name not in module_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(module_of[name]), name)

    def list_attributes() -> list[str]:
        return sorted({*vars(sys.modules[package]), *module_of})

    return get_attribute, list_attributes
