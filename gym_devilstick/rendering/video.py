"""Videos of trajectories, side by side: in a file, a notebook or a window."""

from __future__ import annotations

import base64
import html
import math
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model import Trajectory
from gym_devilstick.rendering import FPS
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.files import PathLike, atomic_write, writable_file
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import check_flag, check_integer, check_number

if TYPE_CHECKING:
    from gym_devilstick.rendering.canvas import Frame

Trajectories = Trajectory | Mapping[str, Trajectory]

_MAX_NOTEBOOK_SECONDS = 60
_H264 = ("-c:v", "libx264", "-preset", "veryfast", "-crf", "18", "-pix_fmt", "yuv420p", "-movflags", "+faststart")


def trajectories_by_title(trajectories: Trajectories) -> Mapping[str, Trajectory]:
    """Check the argument and return it as a mapping. A single trajectory gets an empty title."""
    if isinstance(trajectories, Trajectory):
        return {"": trajectories}
    values = list(trajectories.values()) if isinstance(trajectories, Mapping) else []
    if not values or not all(isinstance(value, Trajectory) for value in values):
        raise TypeError("Give a Trajectory, or a dict from titles to trajectories.")
    return trajectories


def check_speed(speed: object, name: str = "speed") -> float:
    """Return the speed of a video: the simulated time that passes in one second."""
    return check_number(name, speed, 0.01, 100)


class _Film:
    """The frames of a video: a grid with one panel, `width` pixels wide, for each trajectory."""

    def __init__(self, trajectories: Trajectories, width: int, *, speed: float = 1.0, juggler: bool = True) -> None:
        from gym_devilstick.rendering.scene import Scene

        self._runs = trajectories_by_title(trajectories)
        self._width = 2 * (check_integer("width", width, 128, 4096) // 2)  # H.264 needs even sizes.
        self._speed = check_speed(speed)
        runs = list(self._runs.values())
        self._scenes = [Scene(run, self._width, runs, juggler=check_flag("juggler", juggler)) for run in runs]
        self.duration = max(run.duration for run in runs)

    def frame(self, time: float) -> Frame:
        """Return the frame at `time`, in s from the start of each trajectory."""
        panels = [
            scene.draw(run, run.times[0] + time, title=printable(title), speed=self._speed)
            for scene, (title, run) in zip(self._scenes, self._runs.items(), strict=True)
        ]
        if len(panels) == 1:
            return panels[0]
        columns = 2 if len(panels) == 4 else min(len(panels), 3)
        panels += [np.full_like(panels[0], 255) for _ in range(-len(panels) % columns)]
        frame = np.vstack([np.hstack(panels[first : first + columns]) for first in range(0, len(panels), columns)])
        frame[:, self._width :: self._width] = 200  # a grey line between the columns
        return frame

    def frames(self, fps: int) -> Iterator[Frame]:
        """Yield a frame for each 1/fps s of the video. If the last one has a banner, it stays for a second."""
        for index in range(math.ceil(self.duration / self._speed * fps)):
            yield self.frame(index * self._speed / fps)
        has_banner = any(run.stop is not None or run.success is not None for run in self._runs.values())
        yield from [self.frame(math.inf)] * (1 + fps * has_banner)

    def sample(self) -> Iterator[Frame]:
        """Return a few frames from all parts of the video."""
        return map(self.frame, [*np.linspace(0, self.duration, 15), math.inf])


def _find_ffmpeg() -> str:
    """Return the program that writes videos. Raise an error if anything that a video needs is missing."""
    require_extra("Making a video", "pygame", "imageio_ffmpeg")
    from imageio_ffmpeg import get_ffmpeg_exe

    import_module("gym_devilstick.rendering.canvas")  # This fails if the wrong pygame is installed.
    with suppress(RuntimeError):
        if program := shutil.which(get_ffmpeg_exe()):
            return str(program)
    raise OSError(
        "Making a video needs the program ffmpeg, which was not found. Install it, and either put it on the PATH or "
        "set IMAGEIO_FFMPEG_EXE to its true path."
    )


def check_video(path: PathLike) -> Path:
    """Raise an error if a video cannot be written to `path`. Call this before any long computation."""
    _find_ffmpeg()
    return writable_file(path, (".mp4", ".gif"))


def _encode(frames: Iterator[Frame], options: Iterable[str], path: Path) -> None:
    """Pipe the frames to ffmpeg. imageio's own writer does not report a failure."""
    first = next(frames)
    height, width, _ = first.shape
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{width}x{height}", "-r", str(FPS), "-i", "pipe:"]
    command = [_find_ffmpeg(), "-y", "-v", "error", "-xerror", *source, *options, f"file:{path}"]
    # Python ignores the signal for a file that is too large. If ffmpeg does too, it can report the cause.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, restore_signals=False) as ffmpeg:
        assert ffmpeg.stdin is not None
        with suppress(BrokenPipeError):
            ffmpeg.stdin.writelines(frame.data for frame in chain([first], frames))
        _, errors = ffmpeg.communicate()
    if ffmpeg.returncode:
        cause = " ".join(errors.decode(errors="replace").split()) or f"it ended with status {ffmpeg.returncode}"
        raise OSError(f"ffmpeg could not write a video in '{path.parent}': {cause}")


def encode_gif(frames: Iterator[Frame], sample: Iterator[Frame], path: Path) -> None:
    """Write a GIF with the colours of `sample`. To choose them from `frames`, ffmpeg would keep those in memory."""
    with tempfile.TemporaryDirectory() as folder:
        palette = Path(folder, "palette.bmp")
        _encode(sample, ["-vf", "palettegen", "-update", "1"], palette)
        _encode(frames, ["-i", f"file:{palette}", "-lavfi", "paletteuse=dither=none:diff_mode=rectangle"], path)


def save_video(
    trajectories: Trajectories, path: PathLike, *, width: int | None = None, speed: float = 1.0, juggler: bool = True
) -> None:
    """Write an MP4 or a GIF. The frames are not kept in memory.

    Args:
        trajectories: One trajectory, or a dict from titles to trajectories, which are shown side by side.
        path: A file ending in .mp4 or .gif.
        width: The width of each panel, in pixels. The default is 640 for an MP4 and 384 for a GIF.
        speed: From 0.01 to 100. 1 is real time, and 0.25 is slow motion that lasts four times as long.
        juggler: Whether to draw a figure that makes the hits. Without it, the frames are a plain diagram.
    """
    file = check_video(path)
    is_gif = file.suffix.lower() == ".gif"
    if width is None:
        width = 384 if is_gif else 640
    film = _Film(trajectories, width, speed=speed, juggler=juggler)
    with atomic_write(file) as temporary_file:
        if is_gif:
            encode_gif(film.frames(FPS), film.sample(), temporary_file)
        else:
            _encode(film.frames(FPS), _H264, temporary_file)


def _beginning(run: Trajectory, seconds: float) -> Trajectory:
    """Return the flights that begin within so many seconds."""
    hits = int(np.searchsorted(run.times[:-1], run.times[0] + seconds))
    if hits == len(run.impulses):
        return run
    # The other arrays are read only at the indices of these.
    times, states = run.times[: hits + 1], run.states[: hits + 1]
    return replace(run, times=times, states=states, impulses=run.impulses[:hits], stop=None, success=None)


def as_html(trajectories: Trajectories, *, speed: float = 1.0, juggler: bool = True) -> str:
    """Return an HTML video element with the video embedded in it."""
    _find_ffmpeg()
    runs = trajectories_by_title(trajectories)
    shown = {title: _beginning(run, _MAX_NOTEBOOK_SECONDS * check_speed(speed)) for title, run in runs.items()}
    note = "" if shown == runs else f"<p>This shows the first {_MAX_NOTEBOOK_SECONDS} s. save_video writes it all.</p>"
    film = _Film(shown, 384, speed=speed, juggler=juggler)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "video.mp4")
        _encode(film.frames(FPS), [*_H264, "-crf", "28"], path)
        data = base64.b64encode(path.read_bytes()).decode()
    label = html.escape(", ".join(runs) or repr(trajectories))
    options = f'controls autoplay muted aria-label="{label}" style="max-width: 100%"'
    return f'<video {options} src="data:video/mp4;base64,{data}"></video>{note}'


def check_display(otherwise: str = "Write a file with --video FILE.mp4.") -> None:
    """Raise an error if no window can be opened. `otherwise` tells the user what to do instead."""
    require_extra("Showing a window", "pygame")
    from gym_devilstick.rendering.canvas import has_display

    if not has_display():
        raise OSError(f"There is no display to open a window on. {otherwise}")


def show(trajectories: Trajectories, *, speed: float = 1.0, juggler: bool = True) -> None:
    """Play a video in a window. In a notebook, play it in the cell. The arguments are those of `save_video`."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        video = as_html(trajectories, speed=speed, juggler=juggler)
        import_module("IPython.display").display({"text/html": video}, raw=True)
        return
    check_display("Write a file with gym_devilstick.rendering.save_video(trajectories, 'video.mp4').")
    from gym_devilstick.rendering.canvas import Window

    film = _Film(trajectories, 512, speed=speed, juggler=juggler)
    with closing(Window()) as window:
        window.play(film.frames(FPS))
