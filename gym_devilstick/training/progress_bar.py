"""A progress bar under lines of text, in a terminal or in a notebook."""

from __future__ import annotations

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from gym_devilstick.utils.escaping import for_stream, printable


class Display(NamedTuple):
    say: Callable[[str], None]
    advance: Callable[[int], None]


class _Cell:
    """One output that rewrites itself. rich's live display would need ipywidgets."""

    def __init__(self, title: str, done: int, total: int) -> None:
        self._lines, self._done, self._total = [title], done, total
        self._began = self._shown = time.monotonic()
        self._handle = sys.modules["IPython.display"].display(self, display_id=True)

    def __repr__(self) -> str:
        return "\n".join(self._lines)

    def _repr_html_(self) -> str:
        title, *scores = (html.escape(line) for line in self._lines)
        earlier = "\n".join(scores[:-1])
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{title}<br>'
            f'<progress value="{self._done}" max="{self._total}" style="width: 24em"></progress> '
            f"{min(1, self._done / self._total):.0%}, {time.monotonic() - self._began:.0f} s"
            f"<pre>{''.join(scores[-1:])}</pre>"
            + f"<details><summary>earlier stages</summary><pre>{earlier}</pre></details>" * bool(earlier)
            + "</div>"
        )

    def say(self, line: str) -> None:
        self._lines.append(line)
        self._handle.update(self)

    def advance(self, done: int) -> None:
        self._done = done
        if time.monotonic() > self._shown + 0.5:
            self._shown = time.monotonic()
            self._handle.update(self)


@contextmanager
def display(title: str, label: str, done: int, total: int, visible: bool) -> Iterator[Display]:
    from rich import progress as bars
    from rich.console import Console

    console = Console(highlight=False, markup=False, emoji=False)
    if not visible:
        yield Display(lambda _: None, lambda _: None)
    elif console.is_jupyter:
        cell = _Cell(printable(title), done, total)
        yield Display(cell.say, cell.advance)
    else:
        console.print(for_stream(printable(title), console))
        with bars.Progress(*bars.Progress.get_default_columns(), bars.TimeElapsedColumn(), console=console) as bar:
            task = bar.add_task(label, total=total, completed=done)
            yield Display(console.print, lambda done: bar.update(task, completed=done))
