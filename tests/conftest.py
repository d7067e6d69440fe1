import os

import gymnasium as gym
import pytest
from hypothesis import HealthCheck, settings

os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from helpers import PROPELLER

from gym_devilstick.cli import main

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
