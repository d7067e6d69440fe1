"""Trajectories at true speed, side by side: in a file or in a window."""

from __future__ import annotations

import base64
import errno
import html
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gym_devilstick.model import Trajectory
from gym_devilstick.utils.escaping import printable
from gym_devilstick.utils.extras import require_extra
from gym_devilstick.utils.files import PathLike, atomic_write, writable_file
from gym_devilstick.utils.frame_rate import FPS
from gym_devilstick.utils.validation import check_integer

if TYPE_CHECKING:
    from gym_devilstick.rendering.canvas import Frame

Trajectories = Trajectory | Mapping[str, Trajectory]
_COLUMNS, _INLINE_SECONDS = 3, 60
_H264 = ("-c:v", "libx264", "-preset", "veryfast", "-crf", "18", "-pix_fmt", "yuv420p", "-movflags", "+faststart")


def trajectories_by_title(trajectories: Trajectories) -> Mapping[str, Trajectory]:
    named = {"": trajectories} if isinstance(trajectories, Trajectory) else trajectories
    if not (isinstance(named, Mapping) and named and all(isinstance(t, Trajectory) for t in named.values())):
        raise TypeError("Give a Trajectory, or a dict from titles to trajectories.")
    return named


class _Film:
    def __init__(self, trajectories: Trajectories, width: int) -> None:
        from gym_devilstick.rendering.scene import Scene

        named = trajectories_by_title(trajectories)
        width = 2 * (check_integer("width", width, 128, 4096) // 2)  # H.264 needs even sizes
        self._panels = [
            (Scene(each.parameters, each.orbit, width), each, printable(title)) for title, each in named.items()
        ]
        self._panel_size = self._panels[0][0].size
        self._columns = 2 if len(named) == 4 else min(len(named), _COLUMNS)
        self.size = (width * self._columns, self._panel_size[1] * math.ceil(len(named) / self._columns))
        self.duration = max(each.duration for each in named.values())

    def frame(self, time: float) -> Frame:
        frame = np.full((self.size[1], self.size[0], 3), 255, np.uint8)
        width, height = self._panel_size
        for index, (scene, trajectory, title) in enumerate(self._panels):
            top, left = height * (index // self._columns), width * (index % self._columns)
            frame[top : top + height, left : left + width] = scene.draw(
                trajectory, trajectory.times[0] + time, title=title
            )
        frame[:, width::width] = 200
        return frame

    def frames(self, fps: int) -> Iterator[Frame]:
        """Yield a frame for each 1/fps s, the last of which shows the end."""
        return (self.frame(index / fps) for index in range(math.ceil(self.duration * fps) + 1))


def check_video(path: PathLike) -> Path:
    """Refuse a video that could not be written, before the work that leads up to it."""
    require_extra("Writing a video", "pygame", "imageio_ffmpeg")
    import_module("gym_devilstick.rendering.canvas")  # which refuses the wrong pygame
    return writable_file(path, (".mp4", ".gif"))


def _encode(frames: Iterable[Frame], size: tuple[int, int], fps: int, options: list[str], path: Path) -> None:
    from imageio_ffmpeg import get_ffmpeg_exe

    # imageio's own writer cannot take a second input, nor does it report that ffmpeg failed.
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", "{}x{}".format(*size), "-r", str(fps), "-i", "pipe:"]
    command = [get_ffmpeg_exe(), "-y", "-v", "error", "-xerror", *source, *options, f"file:{path}"]
    with tempfile.TemporaryFile() as log, subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as ffmpeg:
        assert ffmpeg.stdin is not None
        try:
            with ffmpeg.stdin:
                for frame in frames:
                    ffmpeg.stdin.write(frame.data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # ffmpeg has quit, as POSIX and Windows say it
                raise
        if ffmpeg.wait():
            log.seek(0)
            raise OSError(
                f"ffmpeg could not write a video in '{path.parent}': {log.read().decode(errors='replace').strip()}"
            )


def save_video(trajectories: Trajectories, path: PathLike, *, width: int | None = None) -> None:
    """Write an MP4 or a GIF that lasts as long as the simulated time. Frames stream to disk.

    Args:
        trajectories: One trajectory, or several by title, to show side by side.
        path: A file ending in .mp4 or .gif.
        width: Of each panel, in pixels: 640 in an MP4 and 384 in a GIF unless given.
    """
    file = check_video(path)
    gif = file.suffix.lower() == ".gif"
    film = _Film(trajectories, (384 if gif else 640) if width is None else width)
    with atomic_write(file) as scratch, tempfile.TemporaryDirectory() as folder:
        options = list(_H264)
        if gif:
            # A palette made in the same pass would hold every frame in memory, so it comes from a sample.
            palette = Path(folder, "palette.bmp")
            sample = (film.frame(time) for time in np.linspace(0, film.duration, 16))
            _encode(sample, film.size, FPS, ["-vf", "palettegen", "-update", "1"], palette)
            options = ["-i", f"file:{palette}", "-lavfi", "paletteuse=dither=none:diff_mode=rectangle"]
        _encode(film.frames(FPS), film.size, FPS, options, scratch)


def as_html(trajectories: Trajectories) -> str:
    """Return a video element that holds the film itself."""
    require_extra("Playing in a notebook", "pygame", "imageio_ffmpeg")
    film, note = _Film(trajectories, 384), ""
    if film.duration > _INLINE_SECONDS:
        film.duration, note = _INLINE_SECONDS, f"<p>The first {_INLINE_SECONDS} s. save_video writes all of it.</p>"
    with tempfile.TemporaryDirectory() as folder:
        _encode(film.frames(FPS), film.size, FPS, [*_H264, "-crf", "28"], path := Path(folder, "film.mp4"))
        data = base64.b64encode(path.read_bytes()).decode()
    label = html.escape(", ".join(trajectories_by_title(trajectories)) or repr(trajectories))
    options = f'controls autoplay muted aria-label="{label}" style="max-width: 100%"'
    return f'<video {options} src="data:video/mp4;base64,{data}"></video>{note}'


def check_display(otherwise: str = "Write a file with --video FILE.mp4.") -> None:
    require_extra("Showing a window", "pygame")
    from gym_devilstick.rendering.window import has_display

    if not has_display():
        raise OSError(f"There is no display to open a window on. {otherwise}")


def show(trajectories: Trajectories) -> None:
    """Play one trajectory, or several by title, in a window or, from a notebook, in its cell."""
    if (notebook := sys.modules.get("IPython")) and hasattr(notebook.get_ipython(), "kernel"):
        import_module("IPython.display").display({"text/html": as_html(trajectories)}, raw=True)
        return
    check_display("Write a file with gym_devilstick.rendering.save_video(trajectories, 'film.mp4').")
    from gym_devilstick.rendering.window import Window

    film = _Film(trajectories, 512)
    window = Window(film.size)
    try:
        window.play(film.frames(FPS))
        window.play([film.frame(film.duration)] * FPS)
    finally:
        window.close()
