"""Looking through the wrappers of a single, Gymnasium vector or Stable-Baselines3 env."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any


def wrapper_chain(env: object) -> Iterator[Any]:
    """Yield an env and what it wraps, outermost first. Of a batch that runs in this process, take the first env."""
    while env is not None:
        yield env
        env = inner_layer(env)


def has_wrapper(env: object, wrapper_class: type | tuple[type, ...]) -> bool:
    return any(isinstance(layer, wrapper_class) for layer in wrapper_chain(env))


def inner_layer(env: object) -> Any:
    # `getattr` would not do: wrappers pass unknown names on to the env inside.
    attributes = getattr(env, "__dict__", {})
    if "env" in attributes:
        return attributes["env"]
    return attributes["envs"][0] if attributes.get("envs") else attributes.get("venv")


def get_env_attr(env: object, name: str) -> Any:
    """Return an attribute of the innermost env, or None. A subprocess is asked for it."""
    *_, inner = wrapper_chain(env)
    # Asking a subprocess for an attribute it lacks would kill it, and SB3 has a safe way to ask.
    if hasattr(inner, "get_attr") and (not hasattr(inner, "has_attr") or inner.has_attr(name)):
        return inner.get_attr(name)[0]
    return getattr(inner, name, None)


def get_env_attrs(env: object, name: str) -> list[Any]:
    """Return an attribute of a single env, or of each env of a batch."""
    inner: Any = getattr(env, "unwrapped", env)
    return list(inner.get_attr(name)) if hasattr(inner, "get_attr") else [getattr(inner, name)]
