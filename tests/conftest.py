"""Shared fixtures. A private place that several test files patch is named here, and only here.

Patch with `monkeypatch.setattr`, which fails if the place no longer exists.
"""

import os
import threading
import time
from contextlib import contextmanager

import gymnasium as gym
import pytest
import typer
from hypothesis import HealthCheck, settings

os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from helpers import PROPELLER

from gym_devilstick.cli import app, main

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def env():
    with gym.make(PROPELLER) as made:
        yield made


@pytest.fixture
def drawn_text(monkeypatch):
    """Return a list to which every text that the renderer draws is added, as (text, colour)."""
    from gym_devilstick.rendering.canvas import Canvas

    texts = []
    draw_text = Canvas.draw_text

    def record_and_draw(canvas, text, x, y, colour, *arguments, **options):
        texts.append((text, colour))
        draw_text(canvas, text, x, y, colour, *arguments, **options)

    monkeypatch.setattr(Canvas, "draw_text", record_and_draw)
    return texts


@pytest.fixture
def cli(capsys):
    """Run the command in this process. Returns what it printed, and checks its exit status."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        printed = "".join(capsys.readouterr())
        assert stopped.value.code == status, printed
        assert "Traceback" not in printed
        return printed

    return run


@pytest.fixture
def call_command(monkeypatch):
    """Run a command with values that cannot be typed, such as NumPy scalars or a function that makes an env.

    They are given by the names of the command's parameters. `settings` (--set) and `hyper` are dicts.
    """

    def call(name, *flags, **values):
        command = typer.main.get_command(app).commands[name]
        context = command.make_context(name, [str(flag) for flag in flags])
        assert set(values) <= set(context.params)
        context.params |= {key: [*value.items()] if isinstance(value, dict) else value for key, value in values.items()}
        with monkeypatch.context() as patch:
            patch.setattr("gym_devilstick.cli.options.parse_assignments", lambda pairs: dict(pairs or ()))
            command.invoke(context)

    return call


@pytest.fixture
def shown(monkeypatch):
    """Return a list that gets the frames of each thing that is played in a window. No window opens."""
    calls = []
    monkeypatch.setattr("gym_devilstick.rendering.canvas.Window.play", lambda _, frames: calls.append(list(frames)))
    return calls


@pytest.fixture
def no_waiting(monkeypatch):
    """Let a window show its frames as fast as they are drawn."""
    monkeypatch.setattr(time, "sleep", lambda _: None)


@pytest.fixture
def figures(monkeypatch):
    """Return a list of the figures that are saved, in order."""
    from matplotlib.figure import Figure

    saved = []
    savefig = Figure.savefig

    def record_and_save(figure, *arguments, **options):
        saved.append(figure)
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", record_and_save)
    return saved


@pytest.fixture(scope="session")
def without_curves():
    """A context manager that does what `no_curves` does, for fixtures that outlive a test."""

    @contextmanager
    def patched():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gym_devilstick.agents.reporter.draw_curve", lambda *_: None)
            yield

    return patched


@pytest.fixture
def no_curves(without_curves):
    """Drawing the learning curve takes longer than training a tiny run."""
    with without_curves():
        yield


@pytest.fixture
def few_validation_episodes(monkeypatch):
    """Validate a run on 5 episodes, or on 3 of the contact task. Envs that are not compiled are slow."""
    monkeypatch.setattr("gym_devilstick.agents.training.VALIDATION_EPISODES", 5)
    monkeypatch.setattr("gym_devilstick.agents.training.CONTACT_VALIDATION_EPISODES", 3)


@pytest.fixture
def set_batch_size(monkeypatch):
    """A function that sets how many episodes an evaluation plays at a time."""
    return lambda size: monkeypatch.setattr("gym_devilstick.evaluation.episodes.BATCH_SIZE", size)


@pytest.fixture
def sweep_in_this_process(monkeypatch):
    """Train the runs of a sweep here, so that torch is not imported again for each."""
    from gym_devilstick.agents import sweep

    one_at_a_time = threading.Lock()  # the runs share torch's random number generator

    def run(folder):
        with one_at_a_time:
            return sweep.run_in_this_process(folder)

    monkeypatch.setattr(sweep, "run_locally", run)
