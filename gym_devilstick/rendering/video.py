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
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model import Trajectory
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.files import PathLike, atomic_write, writable_file
from gym_devilstick.utils.frame_rate import FPS
from gym_devilstick.utils.imports import require_extra
from gym_devilstick.utils.validation import check_flag, check_integer, check_number

if TYPE_CHECKING:
    from gym_devilstick.rendering.canvas import Frame

Trajectories = Trajectory | Mapping[str, Trajectory]

_MAX_COLUMNS = 3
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
    """The frames of a video: a grid with one panel, `width` pixels wide, for each trajectory.

    Attributes:
        size: The width and the height of a frame, in pixels.
        speed: The simulated time that passes in one second of the video.
        duration: The simulated time until nothing moves any more, in s.
    """

    def __init__(self, trajectories: Trajectories, width: int, *, speed: float = 1.0, juggler: bool = True) -> None:
        from gym_devilstick.rendering.juggler import JugglerScene
        from gym_devilstick.rendering.scene import Scene

        by_title = trajectories_by_title(trajectories)
        width = 2 * (check_integer("width", width, 128, 4096) // 2)  # H.264 needs even sizes.
        self._titles = [printable(title) for title in by_title]
        self._trajectories = list(by_title.values())
        self.speed = check_speed(speed)
        scene_class = JugglerScene if check_flag("juggler", juggler) else Scene
        self._scenes = [scene_class(each, width, self._trajectories) for each in self._trajectories]

        self._panel_width, panel_height = self._scenes[0].size
        self._columns = 2 if len(by_title) == 4 else min(len(by_title), _MAX_COLUMNS)
        rows = math.ceil(len(by_title) / self._columns)
        self.size = (self._panel_width * self._columns, panel_height * rows)
        self.duration = max(
            scene.still_time(trajectory) - float(trajectory.times[0])
            for scene, trajectory in zip(self._scenes, self._trajectories, strict=True)
        )

    def frame(self, time: float) -> Frame:
        """Return the frame at `time`, in s from the start of each trajectory."""
        panels = [
            scene.draw(trajectory, trajectory.times[0] + time, title=title, speed=self.speed)
            for scene, trajectory, title in zip(self._scenes, self._trajectories, self._titles, strict=True)
        ]
        if len(panels) == 1:
            return panels[0]
        panels += [np.full_like(panels[0], 255)] * (-len(panels) % self._columns)
        rows = [np.hstack(panels[first : first + self._columns]) for first in range(0, len(panels), self._columns)]
        frame = np.vstack(rows)
        frame[:, self._panel_width :: self._panel_width] = 200  # a grey line between the columns
        return frame

    def frames(self, fps: int) -> Iterator[Frame]:
        """Yield a frame for each 1/fps s of the video. The last one shows the end."""
        for index in range(math.ceil(self.duration / self.speed * fps) + 1):
            yield self.frame(min(index * self.speed / fps, self.duration + 1 / fps))

    def sample(self) -> Iterator[Frame]:
        """Yield a few frames from all parts of the video."""
        for time in np.linspace(0, self.duration, 16):
            yield self.frame(time)

    def closing_frames(self) -> list[Frame]:
        """Return the last frame for one second, in which its banner can be read."""
        return [self.frame(self.duration)] * FPS

    def frames_for_file(self) -> Iterator[Frame]:
        """Yield the frames, and then the closing ones if a run has a result to read."""
        yield from self.frames(FPS)
        if any(each.stop is not None or each.success is not None for each in self._trajectories):
            yield from self.closing_frames()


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


def _encode(frames: Iterable[Frame], size: tuple[int, int], fps: int, options: list[str], path: Path) -> None:
    """Pipe the frames to ffmpeg. imageio's own writer takes no second input, and does not report a failure."""
    width, height = size
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", f"{width}x{height}", "-r", str(fps), "-i", "pipe:"]
    command = [_find_ffmpeg(), "-y", "-v", "error", "-xerror", *source, *options, f"file:{path}"]
    # Python ignores the signal for a file that is too large. If ffmpeg does too, it can report the cause.
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, restore_signals=False) as ffmpeg:
        assert ffmpeg.stdin is not None
        with suppress(BrokenPipeError):
            ffmpeg.stdin.writelines(frame.data for frame in frames)
        _, errors = ffmpeg.communicate()
    if ffmpeg.returncode:
        cause = " ".join(errors.decode(errors="replace").split()) or f"it ended with status {ffmpeg.returncode}"
        raise OSError(f"ffmpeg could not write a video in '{path.parent}': {cause}")


def encode_gif(frames: Iterable[Frame], sample: Iterable[Frame], size: tuple[int, int], fps: int, path: Path) -> None:
    """Write a GIF with the colours of `sample`. To choose them from `frames`, ffmpeg would keep those in memory."""
    with tempfile.TemporaryDirectory() as folder:
        palette = Path(folder, "palette.bmp")
        _encode(sample, size, fps, ["-vf", "palettegen", "-update", "1"], palette)
        options = ["-i", f"file:{palette}", "-lavfi", "paletteuse=dither=none:diff_mode=rectangle"]
        _encode(frames, size, fps, options, path)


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
            encode_gif(film.frames_for_file(), film.sample(), film.size, FPS, temporary_file)
        else:
            _encode(film.frames_for_file(), film.size, FPS, list(_H264), temporary_file)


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
        _encode(film.frames_for_file(), film.size, FPS, [*_H264, "-crf", "28"], path)
        data = base64.b64encode(path.read_bytes()).decode()
    label = html.escape(", ".join(runs) or repr(trajectories))
    options = f'controls autoplay muted aria-label="{label}" style="max-width: 100%"'
    return f'<video {options} src="data:video/mp4;base64,{data}"></video>{note}'


def check_display(otherwise: str = "Write a file with --video FILE.mp4.") -> None:
    """Raise an error if no window can be opened. `otherwise` tells the user what to do instead."""
    require_extra("Showing a window", "pygame")
    from gym_devilstick.rendering.window import has_display

    if not has_display():
        raise OSError(f"There is no display to open a window on. {otherwise}")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def show(trajectories: Trajectories, *, speed: float = 1.0, juggler: bool = True) -> None:
    """Play a video in a window. In a notebook, play it in the cell.

    Args:
        trajectories: One trajectory, or a dict from titles to trajectories, which are shown side by side.
        speed: From 0.01 to 100. 1 is real time, and 0.25 is slow motion that lasts four times as long.
        juggler: Whether to draw a figure that makes the hits. Without it, the frames are a plain diagram.
    """
    if _in_notebook():
        video = as_html(trajectories, speed=speed, juggler=juggler)
        import_module("IPython.display").display({"text/html": video}, raw=True)
        return
    check_display("Write a file with gym_devilstick.rendering.save_video(trajectories, 'video.mp4').")
    from gym_devilstick.rendering.window import Window

    film = _Film(trajectories, 512, speed=speed, juggler=juggler)
    window = Window(film.size)
    try:
        window.play(film.frames(FPS))
        window.play(film.closing_frames())
    finally:
        window.close()
