"""A progress bar with lines of text, in a terminal or in a notebook."""

from __future__ import annotations

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from gym_devilstick.utils.escaping import for_stream, printable

_SECONDS_BETWEEN_UPDATES = 0.5


class ProgressBar(NamedTuple):
    print_line: Callable[[str], None]
    set_steps: Callable[[int], None]


class _NotebookBar:
    """A notebook output that updates itself. rich's live display would need ipywidgets."""

    def __init__(self, title: str, steps: int, total: int) -> None:
        self._title = title
        self._lines: list[str] = []
        self._steps = steps
        self._total = total
        self._start_time = time.monotonic()
        self._last_update = self._start_time
        self._handle = sys.modules["IPython.display"].display(self, display_id=True)

    def __repr__(self) -> str:
        return "\n".join([self._title, *self._lines])

    def _repr_html_(self) -> str:
        latest = html.escape(self._lines[-1]) if self._lines else ""
        earlier = html.escape("\n".join(self._lines[:-1]))
        details = f"<details><summary>earlier stages</summary><pre>{earlier}</pre></details>" if earlier else ""
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{html.escape(self._title)}<br>'
            f'<progress value="{self._steps}" max="{self._total}" style="width: 24em"></progress> '
            f"{min(1, self._steps / self._total):.0%}, {time.monotonic() - self._start_time:.0f} s"
            f"<pre>{latest}</pre>{details}</div>"
        )

    def print_line(self, line: str) -> None:
        self._lines.append(line)
        self._handle.update(self)

    def set_steps(self, steps: int) -> None:
        self._steps = steps
        if time.monotonic() > self._last_update + _SECONDS_BETWEEN_UPDATES:
            self._last_update = time.monotonic()
            self._handle.update(self)


@contextmanager
def open_progress_bar(title: str, label: str, steps: int, total: int, visible: bool) -> Iterator[ProgressBar]:
    """Show `title` and a bar that starts at `steps` of `total`."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(highlight=False, markup=False, emoji=False)
    if not visible:
        yield ProgressBar(print_line=lambda _: None, set_steps=lambda _: None)
    elif console.is_jupyter:
        notebook_bar = _NotebookBar(printable(title), steps, total)
        yield ProgressBar(notebook_bar.print_line, notebook_bar.set_steps)
    else:
        console.print(for_stream(printable(title), console))
        with Progress(*Progress.get_default_columns(), TimeElapsedColumn(), console=console) as bar:
            task = bar.add_task(label, total=total, completed=steps)
            yield ProgressBar(console.print, lambda completed: bar.update(task, completed=completed))
