"""The same envs for every policy, from a function that may return a different env each time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

from gym_devilstick.envs.factory.copying import CopyError, common_parts, copy_envs, fingerprint
from gym_devilstick.envs.types import Env
from gym_devilstick.envs.unwrapping import wrapper_chain


class EnvPool:
    """Gives out a new env for each episode number.

    While all of the function's envs are alike, they are given out as they are. Once they differ, as they do if the
    function draws a random world, the pool keeps each episode's env and gives out copies of it.

    Args:
        make_env: The function.
        samples: Some unused envs that it has made, which show whether its envs differ.
    """

    def __init__(self, make_env: Callable[[], Env], samples: Sequence[Env]) -> None:
        self._make_env = make_env
        self._env_of_episode = dict(enumerate(samples))
        self._envs_differ = True
        with suppress(CopyError):
            # What all envs share, such as the user's log, may be large, and may change while they play.
            self._common = common_parts(samples[0], samples[1])
            self._reference = fingerprint(samples[0], self._common)
            self._envs_differ = self._any_differs(samples)

    def take(self, episodes: range) -> list[Env]:
        for episode in episodes:
            if episode not in self._env_of_episode:
                self._env_of_episode[episode] = self._make_env()
        envs = [self._env_of_episode[episode] for episode in episodes]
        self._envs_differ = self._envs_differ or self._any_differs(envs)
        if self._envs_differ:
            # Envs that cannot be copied are made again. The evaluation warns if their episodes then differ.
            with suppress(CopyError):
                return copy_envs(envs, [layer for env in envs for layer in wrapper_chain(env)])
        return [self._env_of_episode.pop(episode) for episode in episodes]

    def _any_differs(self, envs: Sequence[Env]) -> bool:
        return any(fingerprint(env, self._common) != self._reference for env in envs)
