"""A script that adds episodes to a Minari dataset. It reads them, pickled, from its standard input.

It runs as a process of its own, because HDF5 crashes the interpreter after a failed write, such as on a full disk.
"""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Iterator
from typing import NoReturn


def _read_episodes() -> Iterator[object]:
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        yield pickle.load(sys.stdin.buffer)


def _stop(error: BaseException | None) -> NoReturn:
    print(f"{type(error).__name__}: {error}", file=sys.stderr, flush=True)
    os._exit(1)  # HDF5 would crash while it cleans up


def _main(data_folder: str) -> None:
    from minari.dataset.minari_storage import MinariStorage

    # h5py writes when it frees an object, where it cannot raise an error.
    sys.unraisablehook = lambda unraisable: _stop(unraisable.exc_value)
    try:
        MinariStorage.read(data_folder).update_episodes(_read_episodes())
    except Exception as error:
        _stop(error)


if __name__ == "__main__":
    _main(sys.argv[1])
